"""`stratify` against models written by hand, and against the totals of its base."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import compartmental as cm
from compartmental.plugin.registry import discover
from compartmental.running import prepare
from tests.agreement import FALSE_ALARM
from tests.random_models import Design

AGES = {"labels": ["child", "adult"], "split": [0.2, 0.8]}
TIGHT = {"rtol": 1e-10, "atol": 1e-10}


def stratify(base, sections=None, **entries):
    return cm.Model.from_dict({"extends": base, "stratify": entries, **(sections or {})})


def totals(result, names):
    """Each name added up over its strata."""
    summed = (result[name] for name in names)
    return np.array([x.sum([d for d in x.dims if d not in ("run", "time")]) for x in summed])


def assert_same_equations(model, twin):
    """Compare the rates of change at a random state, without running either model."""
    changes = []
    for each in (model, twin):
        network = cm.plugin.compile_model(each)
        labels = network.labels
        state = np.zeros(network.n_states)
        for name in sorted(twin.compartments):
            numbers = labels.state_numbers(name)
            state[numbers] = np.random.default_rng(list(name.encode())).uniform(1, 9, numbers.shape)
        changes.append(labels.by_compartment(network.stoichiometry @ network.rates(state)))
    for name in twin.compartments:
        np.testing.assert_allclose(changes[0][name], changes[1][name], rtol=1e-12, atol=1e-14)
        np.testing.assert_allclose(model.compartments[name], twin.compartments[name])


def test_ages_and_strains_are_the_model_written_by_hand():
    model = cm.loads("""
    extends: [seir, sir_vital]
    stratify:
      age: {labels: [child, adult], split: [0.2, 0.8], entry: [1, 0], mixing: C}
      strain: {labels: [wild, new], only: [E, I], split: [0.9, 0.1]}
    parameters:
      C[age, age]: [[2, 1], [0.25, 1.5]]
      gamma[strain, age]: [[0.3, 0.25], [0.2, 0.1]]
    reactions:
      ageing: S[child] -> S[adult] @ S[child] / 50
    """)
    twin = cm.loads("""
    dimensions: {age: [child, adult], strain: [wild, new]}
    parameters:
      C[age, age]: [[2, 1], [0.25, 1.5]]
      gamma[age, strain]: [[0.3, 0.2], [0.25, 0.1]]
    compartments:
      S[age]: [198, 792]
      E[age, strain]: 0
      I[age, strain]: [[1.8, 0.2], [7.2, 0.8]]
      R[age]: 0
    reactions:
      infection[a in age, k in strain]:
        S[a] -> E[a, k] @ 0.5 * S[a] * sum(C[a, b] * I[b, k] / N[b] for b in age)
      onset[a in age, k in strain]: E[a, k] -> I[a, k] @ E[a, k] / 5
      recovery[a in age, k in strain]: I[a, k] -> R[a] @ gamma[a, k] * I[a, k]
      death_I[a in age, k in strain]: I[a, k] -> @ 0.01 * I[a, k]
      death[X in (S, R), a in age]: X[a] -> @ 0.01 * X[a]
      birth: -> S[child] @ 10
      ageing: S[child] -> S[adult] @ S[child] / 50
    """)
    assert_same_equations(model, twin)
    assert cm.loads(model.to_yaml()) == model


SPELLINGS = {
    "a force": ({"force": "beta * I / N"}, "S -> I @ force * S"),
    "an incidence": ({"flow": "beta * S * I / N"}, "S -> I @ flow"),
    "a chain": ({"p": "I / alive", "alive": "S + I + R", "f": "beta * p"}, "S -> I @ S * f"),
    "a catalyst": ({}, "S + I -> 2 I @ beta * I * S / (S + I + R)"),
    "two terms": ({}, "S -> I @ 0.25 * beta * S * I / N + 0.75 * S * beta * I / N"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_spelling_of_a_rate_does_not_matter(spelling):
    variables, rule = SPELLINGS[spelling]
    base = {"extends": "sir", "variables": variables, "reactions": {"infection": rule}}
    for entry in ({"mixing": [[2, 1], [0.25, 1.5]]}, {"only": ["I"]}, {}):
        values = {"parameters": {"beta[age]": [0.7, 0.2], "N": None, "I0": 3}}
        values["compartments"] = {"S": 97}
        model, plain = (stratify(each, values, age=AGES | entry) for each in (base, "sir"))
        assert_same_equations(model, plain)


def test_a_force_of_infection_is_reported_by_stratum():
    variables, rule = SPELLINGS["a force"]
    base = {"extends": "sir", "variables": variables, "reactions": {"infection": rule}}
    model = stratify(base, age=AGES | {"mixing": [[2, 1], [0.25, 1.5]]})
    assert model.reactions["infection"] == "S[age] -> I[age] @ S[age] * force[age]"
    network = cm.plugin.compile_model(model)
    assert network.variables(network.initial(), 0, None, None) == pytest.approx([0.015, 0.00875])


def test_sizes_by_stratum_are_not_split_again():
    sizes = {"parameters": {"N[age]": [200, 600], "I0[age]": [0, 8]}}
    model = stratify("sir", sizes, age=["child", "adult"])
    assert model.compartments["S"].tolist() == [200, 592]
    assert cm.reproduction_number(model) == pytest.approx(2)


def test_polymod_attack_rates(shared_data):
    folder = shared_data / "contacts" / "polymod_uk"
    sizes = pd.read_csv(folder / "population.csv", index_col=0)["population"]
    per_person = pd.read_csv(folder / "contact_matrix_scaled.csv", index_col=0)
    model = stratify(
        "sir",
        {"parameters": {"N[age]": sizes, "beta[age]": [1.5, 0.75, 0.75], "gamma": 1, "I0": 1e-3}},
        age={"labels": list(sizes.index), "mixing": per_person * sizes},
    )
    attack = cm.run(model, until=600, **TIGHT)["R"].values[-1] / sizes.values
    assert attack == pytest.approx([0.328499, 0.105324, 0.069952], abs=2e-6)
    assert cm.reproduction_number(model) == pytest.approx(1.171758, abs=1e-6)


AWKWARD = {
    "extends": "sir",
    "dimensions": {"town": {"size": 2}},
    "parameters": {"N": 1000, "I0": 10, "R0": 2, "beta": "R0 * gamma", "doses": 30},
    "compartments": {"V[town]": [0, 0], "H": 0, "W": 0},
    "groups": {"protected": ["R", "V"]},
    "variables": {"in_bed": "min(H, 5)", "cases": "infection + H"},
    "reactions": {
        "admission": "I -> H @ 0.05 * I + 0.001 * I^2",
        "discharge": "H -> R @ 0.3 * in_bed",
        "pairing": "H + R -> V[2] @ 0.001 * H * R",
        "shed": "-> W @ I",
        "waning[X in protected]": "X -> S @ 0.01 * X",
        "imported": "S -> I @ 0.1 * S / N + 0.01 * (1 - exp(-W / N)) * S",
    },
    "events": {
        "clinic": {"every": 7, "move": "S -> V[1]", "count": "doses"},
        "seed": {"at": 5, "move": "S -> I", "count": 3},
        "visit": {"at": 8, "set": {"I": "I + 4", "S": "0.9 * S"}},
        "clear": {"when": "cases > 200", "once": True, "move": "I -> H", "share": 0.5},
        "variant": {"at": 15, "set": {"R0": "1.5 * R0"}},
    },
    "interventions": {"masks": {"when": "I > 60", "lasts": 5, "scale": {"beta": 0.5}}},
    "stages": {"recovery": {"cv": 0.8}},
    "continuous": ["W"],
    "until": 30,
}
ENTRIES = {
    "age": AGES | {"entry": [0.6, 0.4]},
    "strain": {"size": 3, "only": ["I"], "split": [0.5, 0.3, 0.2]},
}


def assert_totals_are_kept(base, strains=True, **options):
    base = cm.Model.from_dict(base) if isinstance(base, dict) else cm.load(base)
    names = [*base.compartments, *base.reactions, *["final_size"] * bool(base.infected)]
    expected = cm.run(base, **options)
    entries = {"band": ENTRIES["age"]}
    if base.infected and strains:
        entries["strain"] = ENTRIES["strain"] | {"only": list(base.infected)}
    one, other = (
        cm.run(stratify(base, **dict(order(entries.items()))), **options)
        for order in (list, reversed)
    )
    for name in names:
        scale = 1e-5 * float(abs(expected[name]).max())
        kept = one[name].sum([dim for dim in one[name].dims if dim not in expected[name].dims])
        np.testing.assert_allclose(kept, expected[name], rtol=1e-5, atol=scale, err_msg=name)
        difference = abs(one[name] - other[name])
        assert difference.size == one[name].size
        assert difference.max() <= scale, name


def test_totals_are_kept_in_either_order():
    assert_totals_are_kept(AWKWARD, **TIGHT)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3, 24))
def test_totals_of_random_models_are_kept(seed):
    assert_totals_are_kept(Design.draw(seed).model(100), **TIGHT)


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    [
        *("commuters", "dosing", "ebola", "hiv_treatment", "hospital_overflow", "measles_ages"),
        *("immunity_testing", "predator_prey", "provinces", "regions", "seasonal_seir"),
        *("cholera", "households", "imperfect_vaccine", "london_measles"),
    ],
)
def test_totals_of_bundled_models_are_kept(name):
    # Equal strains have no single steady state, and commuters' rules do not say which strain moves.
    strains = name not in ("hiv_treatment", "commuters")
    assert_totals_are_kept(
        name, strains, until=min(cm.load(name).until, 400), rtol=1e-10, atol=1e-14
    )


def ends_agree(first, second):
    """Two-sample tests of S, I and R at the horizon."""
    ends = [
        totals(cm.run(model, "ssa", runs=4000, seed=seed, step=3), "SIR")[..., -1]
        for seed, model in enumerate((first, second))
    ]
    return all(stats.ks_2samp(a, b).pvalue > FALSE_ALARM for a, b in zip(*ends, strict=True))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*rounded down to none")
@pytest.mark.parametrize("seed", range(8))
def test_totals_of_random_models_are_kept_in_distribution(seed):
    base = cm.Model.from_dict(Design.draw(seed).whole().model(1))
    model = stratify(base, **ENTRIES)
    assert ends_agree(base, model)
    assert not ends_agree(base, model.with_values(gamma=1.5))


def test_individuals_are_rounded_and_newcomers_are_drawn():
    base = {
        "compartments": {"X": 7, "Y": 0},
        "events": {"come": {"at": 1, "move": "-> Y", "count": 1}},
    }
    result = cm.run(stratify(base, age=AGES), "ssa", until=2, runs=2000, seed=1).isel(time=-1)
    assert (result["X"] == [1, 6]).all()
    assert (result["Y"].sum("age") == 1).all()
    assert stats.binomtest(int(result["Y"][:, 0].sum()), 2000, 0.2).pvalue > FALSE_ALARM
    with pytest.raises(cm.CompartmentalError, match="X.child. = 1.5"):
        cm.run(stratify(base | {"compartments": {"X": 7.5, "Y": 0}}, age=AGES), "ssa", until=2)


def test_a_strain_that_is_rounded_away_gets_a_warning():
    model = stratify("sir", strain={"labels": ["wild", "new"], "only": "I", "split": [0.9, 0.1]})
    with pytest.warns(cm.CompartmentalWarning, match="strain 'new' are rounded down to none"):
        prepare(model, "ssa", {}, discover())
    prepare(model.with_values(I0=10), "ssa", {}, discover())


def test_events_and_interventions_read_parameters_by_stratum():
    base = {
        "parameters": {"k": 1, "effect": 0.5, "day": 1, "doses": 2},
        "compartments": {"X": 0, "S": 100, "V": 0},
        "reactions": {"arrival": "-> X @ k"},
        "events": {"clinic": {"at": "day", "move": "S -> V", "count": "doses"}},
        "interventions": {"ban": {"from": 2, "scale": {"k": "effect"}}},
    }
    values = {"effect[age]": [0, 0.5], "day[age]": [1, 9], "doses[age]": [3, 5]}
    end = cm.run(stratify(base, {"parameters": values}, age=AGES), until=4).isel(time=-1)
    assert end["X"].values == pytest.approx([0.2 * 2, 0.8 * 3])
    assert end["V"].values.tolist() == [3, 0]


def test_a_model_from_sbml_can_be_stratified(tmp_path):
    pytest.importorskip("libsbml")
    cm.loading.save_model(cm.load("sir"), tmp_path / "sir.xml")
    ages = AGES | {"mixing": [[2, 1], [0.25, 1.5]]}
    assert_same_equations(stratify(str(tmp_path / "sir.xml"), age=ages), stratify("sir", age=ages))


def test_a_scenario_can_stratify_and_extend():
    scenarios = {
        "plain": {},
        "ages": {"stratify": {"age": AGES}, "parameters": {"gamma[age]": [0.25, 0.25]}},
        "isolated": {"extends": {"reactions": {"isolation": "I -> R @ I / 4"}}},
    }
    study = {"model": "sir", "scenarios": scenarios, "outcomes": {"R0": "reproduction_number"}}
    result = cm.study(study, workers=1)
    assert result["R0"].values.ravel() == pytest.approx([2, 2, 1])
    sizes = result["final_size"].values.ravel()
    assert sizes[1] == pytest.approx(sizes[0], rel=1e-5)


def with_rule(rule, entry="age: [a, b]", more=""):
    return f"extends:\n  extends: sir\n  reactions:\n    odd: {rule}\nstratify: {{{entry}}}\n{more}"


MIXED = "age: {size: 2, mixing: [[1, 0], [0, 1]]}"
REFUSED = {
    with_rule("2 I -> R @ I * I"): "<text>:4:10: reaction 'odd'.*several individuals from I",
    with_rule("S -> I @ min(S * I, 5)", MIXED): "S times a rate per head",
    with_rule("S + I -> R + I @ S"): "needs I to be there",
    with_rule("S -> R @ gamma * S", "k: {size: 2, only: I}", "parameters:\n  gamma[k]: 1"): (
        "acts in none of them"
    ),
    "extends: sir\nstratify: {age: {size: 2, split: [0.5, 0.6]}}": ":2:34: .*add up to 1.1",
    "extends: sir\nstratify: {age: {size: 2, mixing: C}}": r"Add `C\[age, age\]`",
    "extends: sir\nstratify: {age: {size: 2, only: [J]}}": "'J' is not a compartment",
    "extends: sir\nstratify: {age: {size: 2, spilt: 1}}": "Did you mean 'split'",
    "extends: sir\nstratify: {age: }": "needs the labels of 'age'",
    "extends: sir\nstratify: {k: {size: 2, only: I, mixing: [[1, 0], [0, 1]]}}": "no effect",
    "extends: sir\nstratify: {age: [a, b]}\nreactions: [R -> S @ R]": "put it under `extends`",
    "compartments: {S: 1}\nstratify: {age: [a, b]}": "there is none",
}


@pytest.mark.parametrize("text", REFUSED, ids=range(len(REFUSED)))
def test_what_cannot_be_stratified_is_refused_by_name(text):
    with pytest.raises(cm.CompartmentalError, match=REFUSED[text]):
        cm.loads(text)


def test_a_refused_rule_can_be_replaced():
    rule = "reactions:\n  odd[a in age]: 2 I[a] -> R[a] @ I[a] * I[a]"
    assert "odd" in cm.loads(with_rule("2 I -> R @ I * I", more=rule)).reactions
