"""The package as it is installed, outside the checkout. Only the long test needs the network."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv

import pandas as pd
import pytest

import compartmental as cm
from tests.conftest import ROOT

PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]
MAIN = "import compartmental.cli; compartmental.cli.main()"


def install(source, target):
    subprocess.run([*PIP, "install", *OFFLINE, "--target", target, source], check=True)


def python(code, *arguments, path, cwd, isolated=False):
    """With `isolated`, the editable install is out of sight and only the libraries are left."""
    folders = [path, sysconfig.get_path("purelib")] if isolated else [path]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    command = [sys.executable, *["-S"] * isolated, "-c", code, *arguments]
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("route", ["wheel", pytest.param("git", marks=pytest.mark.long)])
def test_an_installed_copy_runs_a_bundled_model(route, tmp_path):
    if route == "wheel":
        subprocess.run([*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, ROOT], check=True)
        (source,) = tmp_path.glob("*.whl")
    elif shutil.which("git") and (ROOT / ".git").exists():
        source = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    install(source, site := tmp_path / "site")
    code = f"import compartmental, compartmental_plugins as p; print(p.__file__); {MAIN}"
    output = python(code, "run", "ilha_grande", path=site, cwd=tmp_path, isolated=True)
    assert output.startswith(str(site)) and "206.671" in output
    assert (site / "compartmental" / "_model_specs" / "studies" / "distancing.yaml").exists()


def test_the_example_plug_in_installs_and_works_everywhere(tmp_path):
    install(ROOT / "plugins" / "lna", site := tmp_path / "site")
    (tmp_path / "s.yaml").write_text("model: sir\nbackend: [ode, lna]\nsweep: {beta: [0.4, 0.6]}")
    code = """
from compartmental.cli import main
from compartmental.testing import check_backend
check_backend("lna")
for line in ("list", "run sir --backend lna --out r.csv", "study s.yaml --out study"):
    try:
        main(line.split())
    except SystemExit as leaving:
        assert leaving.code == 0, line
"""
    assert "linear noise approximation" in python(code, path=site, cwd=tmp_path)
    assert pd.read_csv(tmp_path / "r.csv")["I_sd"].max() > 1
    by_backend = pd.read_csv(tmp_path / "study" / "summary.csv").groupby("backend")["R_final"]
    assert by_backend.get_group("lna").values == pytest.approx(by_backend.get_group("ode").values)


@pytest.mark.long
def test_the_lowest_declared_versions_run_a_study_and_a_fit(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    lowest = [re.sub(r">=([^,]+).*", r"==\1", each) for each in project["dependencies"]]
    assert all("==" in each for each in lowest), "each dependency needs a lower bound"
    venv.create(tmp_path / "venv", with_pip=True)
    scripts = tmp_path / "venv" / ("Scripts" if os.name == "nt" else "bin")
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def call(program, *arguments):
        command = [scripts / program, *arguments]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    call("python", "-m", "pip", "install", "--quiet", "--only-binary", ":all:", *lowest, ROOT)
    assert "206.671" in call("compartmental", "run", "ilha_grande", "--out", "result.nc")
    assert "--backend" in call("compartmental", "run", "--help")
    call("compartmental", "study", "ilha_grande", "--out", "study")
    call("compartmental", "fit", ROOT / "examples" / "fit" / "fit.yaml", "--out", "fit")
    assert (tmp_path / "study" / "report.html").exists()
    (tmp_path / "cases.csv").write_text("day,cases\n10,9\n20,31\n30,25\n")
    (tmp_path / "posterior.yaml").write_text(
        "model: sir\nmethod: posterior\nestimate: {beta: [0.1, 2]}\ndata: cases.csv\n"
        "series: {cases: {incidence: infection, noise: poisson}}\nforecast: {until: 60}"
    )
    call("compartmental", "fit", "posterior.yaml", "--out", "posterior")
    assert pd.read_csv(tmp_path / "posterior" / "estimates.csv")["r_hat"].item() < 1.05
    here = cm.fit(ROOT / "examples" / "fit" / "fit.yaml").estimates
    there = pd.read_csv(tmp_path / "fit" / "estimates.csv")["estimate"]
    assert there.values == pytest.approx(list(here.values()), rel=1e-3)
