"""Unusual settings and interruptions of the process leave no traceback and no damage."""

import os
import subprocess
import sys

from tests.conftest import ROOT

# Presses Ctrl-C in the middle of the first import of pandas, inside a compiled module.
INTERRUPT = """
import signal, sys
class Interrupter:
    def find_spec(self, name, path, target=None):
        if name == "pandas._libs.tslibs.nattype":
            sys.meta_path.remove(self)
            signal.raise_signal(signal.SIGINT)
sys.meta_path.insert(0, Interrupter())
"""


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True
    )


def test_a_run_works_after_ctrl_c_during_the_first_import_of_pandas():
    code = """
import compartmental as cm
try:
    cm.run("ilha_grande")
except KeyboardInterrupt:
    print("interrupted")
print(f"{cm.run('ilha_grande').final_size:.3f}")
"""
    done = python(INTERRUPT + code)
    assert done.stdout.split() == ["interrupted", "206.671"], done.stderr


def test_ctrl_c_is_not_lost_in_a_callback():
    code = """
import signal, weakref
from compartmental.interrupts import safe_interrupts
try:
    with safe_interrupts():
        weakref.finalize(set(), signal.raise_signal, signal.SIGINT)
except KeyboardInterrupt:
    print("interrupted")
"""
    done = python(code)
    assert (done.stdout.strip(), done.stderr) == ("interrupted", "")


def test_the_command_stops_quietly_after_ctrl_c_during_an_import():
    done = python(INTERRUPT + "import compartmental.cli as c; c.main(['run', 'sir'])")
    assert (done.returncode, done.stderr.strip()) == (130, "Interrupted.")


def test_numba_switched_off_is_a_clear_error():
    done = python("import compartmental.cli as c; c.main(['run', 'sir'])", NUMBA_DISABLE_JIT="1")
    assert done.returncode == 2 and "Unset NUMBA_DISABLE_JIT" in done.stderr
