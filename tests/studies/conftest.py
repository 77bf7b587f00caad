import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from compartmental.files.documents import to_yaml

# Standard input closes when the tests end, even by a kill, which no fixture would hear of.
TETHER = """import os, threading
threading.Thread(target=lambda: (os.read(0, 1), os._exit(1)), daemon=True).start()
"""


class Probe:
    """The folder in which the backend of probe.py is installed, and through which it is held."""

    def __init__(self, folder):
        self.folder, self.processes, self.tethers = folder, [], []
        (about := folder / "study_probe-1.0.dist-info").mkdir(parents=True)
        (about / "METADATA").write_text("Metadata-Version: 2.1\nName: study-probe\nVersion: 1.0\n")
        (about / "entry_points.txt").write_text("[compartmental]\nprobe = study_probe\n")
        shutil.copy(Path(__file__).with_name("probe.py"), folder / "study_probe.py")
        self.forget_calls()

    def calls(self):
        """The process of each call so far."""
        return [int(pid) for pid in (self.folder / "calls").read_text().split()]

    def forget_calls(self):
        (self.folder / "calls").write_text("")

    def hold_after(self, calls):
        (self.folder / "hold").write_text(str(calls))

    def release(self):
        (self.folder / "hold").unlink(missing_ok=True)

    def waiting(self, count=1, unless=lambda: False):
        """The processes that are held, once there are so many."""
        self.until(lambda: len(list(self.folder.glob("waiting-*"))) >= count or unless())
        return [int(path.name.split("-")[1]) for path in self.folder.glob("waiting-*")]

    def until(self, happened):
        deadline = time.monotonic() + 240
        while not happened():
            assert time.monotonic() < deadline, "it never happened"
            time.sleep(0.02)

    def start(self, script, *arguments, **options):
        """A Python process that has the probe installed, and that ends with the test."""
        tether, held = os.pipe()
        self.tethers.append(held)
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
        paths = filter(None, [str(self.folder), os.environ.get("PYTHONPATH")])
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
        command = [sys.executable, "-c", TETHER + script, *map(str, arguments)]
        self.processes.append(subprocess.Popen(command, stdin=tether, env=environment, **options))
        os.close(tether)
        return self.processes[-1]

    def module(self, name, *arguments, **options):
        script = f"import runpy; runpy.run_module({name!r}, run_name='__main__')"
        return self.start(script, *arguments, **options)

    def command(self, *arguments, before="", **options):
        script = f"{before}\nfrom compartmental.cli import main\nmain()"
        return self.start(script, "study", *arguments, **options)


@pytest.fixture
def probe(tmp_path, monkeypatch):
    installed = Probe(tmp_path / "probe")
    monkeypatch.syspath_prepend(installed.folder)
    monkeypatch.setenv("PROBE_FOLDER", str(installed.folder))
    yield installed
    for tether in installed.tethers:
        os.close(tether)
    installed.release()
    sys.modules.pop("study_probe", None)
    for process in installed.processes:
        process.kill()
        process.wait()
        for pipe in filter(None, (process.stdout, process.stderr)):
            pipe.close()


@pytest.fixture
def write(tmp_path):
    def save(content, name="study.yaml"):
        text = content if isinstance(content, str) else to_yaml(content)
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


@pytest.fixture
def no_images(monkeypatch):
    """The report's figures are made, but not rendered."""
    monkeypatch.setattr("compartmental.plots.figures.Picture.address", "data:,")


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes most of a small study's time, and has tests of its own."""
    monkeypatch.setattr("compartmental.studies.results.report.report", lambda results: "report")
