"""The whole file is checked before any work, and each fault has its place."""

import pytest

import compartmental as cm
from compartmental.studies.read.study import read_study

FIND = "find: {x: {vary: beta, between: [0.1, 1], %s}}"
SAMPLE = "sample: {draws: 4, parameters: {beta: {%s}}}"
FAULTS = {
    "scenario: {a: {}}": "Did you mean 'scenarios'",
    "format: 2": "Upgrade",
    "backend: sssa": "Did you mean 'ssa'",
    "backend: ode, ssa": "must be a list",
    "backend: [ode, ode]": "given twice",
    "backend: []": "is empty",
    "backend: {ode: {runs: 5}}": "unknown key 'runs' in the options of 'ode'",
    "backend: {ssa: {seed: 5}}": "one seed",
    "backend: {ode: {record: paths}, ssa: {record: paths, step: 5}}": "different output times",
    "options: {runs: 10}": "use a backend that has it: .*ssa",
    "options: {untill: 10}": "Did you mean 'until'",
    "options: {until: -1}": "above 0",
    "options: {ode: {rtol: 1e-6}}": "under its name",
    "seed: -1": "`seed` cannot be -1",
    "seed: 1\noptions: {seed: 2}": "given twice",
    "set: {bta: 1}": "Did you mean 'beta'",
    "scenarios: [a, b]": "must be a mapping",
    "scenarios: {a: {bta: 1}}": "Did you mean 'beta'",
    "scenarios: {a: {reactions: {x: S -> V @ S}}}": "'V' is not a compartment",
    "backend: final-size\nscenarios: {a: {events: {e: {at: 1, set: {beta: 0}}}}}": "scenario 'a'",
    "sweep: {bta: [1]}": "Did you mean 'beta'",
    "sweep: {beta: []}": "has no values",
    "sweep: {beta: [1, 2, 1]}": "has 1 twice",
    "sweep: {beta: [a]}": "must be a number",
    "sweep: {beta: {from: 0, to: 1}}": "needs `count`",
    "sweep: {beta: {from: 0, to: 1, count: 1}}": "not 1 different values",
    "sweep: {beta: {from: 0, to: 1, count: 3, scale: log}}": "cannot go from 0",
    "sweep: {beta: {from: 0, to: 1, count: 1e12}}": "`max_points`",
    "max_points: 5\nsweep: {beta: [1, 2, 3], gamma: [1, 2]}": "6 points, over the limit of 5",
    "max_points: 1e10\n" + SAMPLE.replace("4", "1e9") % "distribution: expon": "more memory",
    "sweep: {beta: [1]}\nscenarios: {a: {beta: 2}}": "the scenario 'a' gives it a value too",
    "sweep: {beta: [1]}\nset: {beta: 2}": "`set` gives it a value too",
    "sweep: {beta: [1]}\n" + SAMPLE % "distribution: expon": "gives it a value too",
    "sample: {draws: 4}": "needs `parameters`",
    SAMPLE % "distribution: normal": "Did you mean 'norm'",
    SAMPLE % "distribution: norm, mu: 1": "unknown key 'mu'",
    SAMPLE % "distribution: gamma": "needs `a`",
    SAMPLE % "distribution: uniform, low: 2, high: 1": "cannot take these values",
    SAMPLE % "distribution: ttest_ind": "no distribution called",
    "outcomes: {x: I}": "Write 'I_final'",
    "outcomes: {x: peek}": "Did you mean 'peak'",
    "outcomes: {x: t}": "no time",
    "outcomes: {beta: peak}": "is taken",
    "outcomes: {peak: 1}": "is taken",
    "find: {x: {vary: beta, where: peak == 1}}": "needs `between`",
    "find: {x: {vary: beta, between: [1, 1], where: peak == 1}}": "two different",
    "find: {x: {vary: bta, between: [0, 1], where: peak == 1}}": "Did you mean 'beta'",
    FIND % "where: peak": "must compare",
    FIND % "where: beta == 0.5": "uses no outcome",
    FIND % "where: peak == 9, scenario: a": "cannot be 'a'",
    FIND % "where: peak == 9, backend: ssa": "cannot be 'ssa'",
    "backend: final-size\n" + FIND % "where: peak == 9": "cannot give",
    "series: {x: {incidence: infction}}": "Did you mean 'infection'",
    "series: {peak: {prevalence: I}}": "is taken",
    "series: {x: {prevalence: I}}\noutcomes: {y: x}": "is a series",
    "series: {x: {prevalence: I, every: 7}}\noutcomes: {y: 'at(x, 8)'}": "no value for",
    "series: {x: {incidence: infection, every: 999}}": "no whole period",
    "backend: master\nseries: {x: {prevalence: I}}": "gives paths",
    "scenarios: {a: {groups: {all: [S, I]}}}\noutcomes: {y: all}": "is a group",
    "series: {x: {prevalence: I, every: 1e-9}}": "longer `every`",
    "quantiles: [5, 95]": "from 0 to 1",
    "outcomes: {x: 'at(I, 1e6)'}": "outside the run",
    "outcomes: {x: 'at(I, peak)'}": "unknown name 'peak'",
    "outcomes: {x: 'count(I, 0, 10)'}": "takes a reaction",
    "outcomes: {x: 'count(infection, 20, 10)'}": "run backwards",
    "series: {infection: {incidence: infection}}\noutcomes: {x: max(infection)}": "could be the",
    "series: {I: {prevalence: I, reporting: 0.5}}\noutcomes: {x: max(I)}": "could be the",
    "series: {x: {prevalence: I}}\noutcomes: {y: max(x / N)}": "cannot also read 'N'",
    "series: {lost_mass: {prevalence: I}}": "is taken",
    "outcomes: {x: 'at(I, t)'}": "cannot depend on `t`",
    "outcomes: {x: max(I - max(I))}": "cannot stand inside",
    "backend: ssa\noutcomes: {x: max(I * t)}": "changes with time",
    "sweep: {beta: [2020-03-01]}": "start",
    "sample: {from: nowhere.csv}": "cannot read",
    "sample: {from: .}": "has no draws.csv",
    SAMPLE.replace("4", "5, method: saltelli") % "distribution: expon": "power of two",
    "backend: final-size\n" + FIND % "where: duration ^ 2 == 9": "cannot give",
}


@pytest.mark.parametrize(("lines", "message"), FAULTS.items())
def test_a_fault_is_named_at_its_place_and_nothing_is_written(write, tmp_path, lines, message):
    with pytest.raises(cm.CompartmentalError, match=message) as error:
        cm.study(write(f"model: sir\n{lines}\n"), tmp_path / "out")
    assert all(problem.place.line and problem.remedy for problem in error.value.problems)
    assert not (tmp_path / "out").exists()


def test_every_fault_is_reported_at_once(write):
    lines = [
        "model: sir",
        "optons: {}",
        "options: {until: -1}",
        "seed: x",
        "scenarios:",
        "  a: {bta: 1}",
        "  b: {gama: 1}",
        "sweep: {I0: []}",
        SAMPLE % "distribution: nrm",
        "outcomes: {y: peek}",
        FIND % "where: pk == 1",
    ]
    with pytest.raises(cm.CompartmentalError) as error:
        read_study(write("\n".join(lines)))
    assert [p.place.line for p in error.value.problems] == [2, 3, 4, 6, 7, 8, 9, 10, 11]


def test_faults_that_need_no_model_are_reported_without_one(write):
    with pytest.raises(cm.CompartmentalError, match=r"(?s)names no model.*has no values"):
        read_study(write("sweep: {beta: []}"))


def test_a_study_named_after_a_bundled_model_finds_the_model(write):
    assert read_study(write("model: sir", "sir")).model == cm.load("sir")
    assert read_study("distancing").model == cm.load("distancing")
    with pytest.raises(cm.CompartmentalError, match="names itself"):
        read_study(write("model: study.yaml"))


def test_the_model_is_a_path_beside_the_file_a_mapping_or_a_model(write):
    write("extends: sir\nparameters: {beta: 3}", "mine.yaml")
    sources = [
        write("model: mine.yaml"),
        {"model": {"extends": "sir", "parameters": {"beta": 3}}},
        {"model": cm.load("sir").with_values(beta=3)},
        {"model": "sir", "set": {"beta": 3}},
    ]
    assert [read_study(s).scenarios[0].model.parameters["beta"] for s in sources] == [3] * 4


def test_shared_options_go_to_the_backends_that_take_them():
    backends = ["ode", {"ssa": {"until": 9}}, "final-size"]
    study = read_study({"model": "sir", "backend": backends, "options": {"until": 5, "runs": 3}})
    assert [each.options for each in study.methods] == [{"until": 5}, {"until": 9, "runs": 3}, {}]


def test_ranges_hold_the_values_that_a_user_would_type():
    sweep = {
        "beta": {"from": 0.04, "to": 0.06, "count": 5},
        "gamma": {"from": 0.01, "to": 10, "count": 4, "scale": "log"},
        "I0": {"from": -0.3, "to": 0.1, "count": 5},
    }
    assert [list(each) for each in read_study({"model": "sir", "sweep": sweep}).sweep.values()] == [
        [0.04, 0.045, 0.05, 0.055, 0.06],
        [0.01, 0.1, 1, 10],
        [-0.3, -0.2, -0.1, 0, 0.1],
    ]


def test_a_large_seed_is_exact():
    assert read_study({"model": "sir", "seed": 2**63 - 1}).seed == 2**63 - 1


@pytest.mark.parametrize(
    "arguments", [{"workers": 0}, {"workers": 1, "scheduler": "x"}, {"out": 3}, {"scheduler": 3}]
)
def test_bad_arguments(arguments):
    with pytest.raises(cm.CompartmentalError, match="cannot be|one or the other"):
        cm.study({"model": "sir"}, **arguments)
