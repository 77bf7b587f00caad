# Each target sets up what it needs in .venv. Pick another interpreter with `make PYTHON=python3.13`.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long lint docs figures bench tools clean

demo: $(VENV)/.core
	$(BIN)/compartmental study ilha_grande --out out/ilha_grande

test: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

test-long: $(VENV)/.test
	$(BIN)/python -m pytest -m long -n auto --maxprocesses 4

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy plugins/lna/compartmental_lna.py
	$(BIN)/lint-imports

# A broken link, or a page that docs/index.md leaves out, is an error.
docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs out/site
	@echo "Open out/site/index.html"

# Draws docs/figures again from the manual's examples. `make figures ONLY=tutorial` does one page.
figures: $(VENV)/.test
	$(BIN)/python -m docs.figures $(ONLY)

# `make bench ONLY="ssa rio"` runs some of them.
bench: $(VENV)/.bench
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m tests.benchmarks $(ONLY)

# Installs in one step what `test`, `lint` and `docs` need, so that they can then run at once.
tools: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[test,lint,docs]'
	@touch $(VENV)/.test $(VENV)/.lint $(VENV)/.docs

clean:
	rm -rf $(VENV) out

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
