"""How time and memory grow with the number of towns. It takes about three minutes."""

import statistics
import tempfile
from pathlib import Path

from tests import places
from tests.benchmarks.harness import IMPORTS, Figure, in_fresh_process, seconds

MOST_GROWTH = 12
STUDY = """
model: towns.yaml
sweep: {beta: [0.03, 0.04, 0.05]}
outcomes: {ill: final_size}
"""
TOWN_JOBS = {
    "load": "cm.load(path)",
    "check": "check_file(str(path))",
    "`ode`": "cm.run(model, threads=1)",
    "`chain-binomial`": "cm.run(model, 'chain-binomial', dt=0.5, seed=1, threads=1)",
    "`tau-leap`": "cm.run(model, 'tau-leap', seed=1, threads=1)",
    "save": "write_netcdf(result, path.with_suffix('.nc'))",
    "plot": "cm.plot(result).savefig(path.with_suffix('.png'))",
    "a study": "cm.study(path.with_name('study.yaml'), out=mkdtemp(dir=path.parent), workers=1)",
}
SETUP = """
{imports}
from pathlib import Path
from tempfile import mkdtemp
from compartmental.checking import check_file
from compartmental.results.files import write_netcdf
path = Path({path!r})
model = cm.load(path)
brief = cm.Model.from_dict(model.to_dict() | {{"until": 1}})
"""
TIMED = """
report["steps"] = {}
for name, code in JOBS.items():
    if name == "save":
        result = cm.run(model, threads=1)
    eval(code, globals() | {"model": brief})  # compiles
    times = []
    while len(times) < 3 and sum(times) < 10:
        began = time.perf_counter()
        eval(code)
        times.append(time.perf_counter() - began)
    report["steps"][name] = times
"""


def growth(work, small, large):
    ratio = large / small
    shown = f"{seconds(small)}, then {seconds(large)}"
    return Figure(work, shown, "", f"{ratio:.1f} times", "at most 12 times", ratio <= MOST_GROWTH)


def towns(count):
    """The median time of each job in a process of its own: of three, or of as many as take 10 s."""
    with tempfile.TemporaryDirectory() as folder:
        path = places.write_towns(Path(folder), count)
        path.with_name("study.yaml").write_text(STUDY)
        setup = SETUP.format(imports=IMPORTS, path=str(path))
        report = in_fresh_process(f"JOBS = {TOWN_JOBS!r}{TIMED}", setup)
    return {name: statistics.median(own) for name, own in report["steps"].items()}, report


def measure():
    (small, small_report), (large, large_report) = towns(557), towns(5570)
    for name in TOWN_JOBS:
        yield growth(f"557, then 5,570, towns: {name}", small[name], large[name])
    ratio = large_report["extra_mb"] / small_report["extra_mb"]
    yield Figure(
        "the same: memory beyond the imports",
        f"{small_report['extra_mb']:,.0f} MB, then {large_report['extra_mb']:,.0f} MB",
        result=f"{ratio:.1f} times; {large_report['peak_mb']:,.0f} MB in all",
        target="at most 12 times, and under 2 GB",
        met=ratio <= MOST_GROWTH and large_report["peak_mb"] < 2048,
    )
