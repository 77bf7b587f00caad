"""Files as agencies publish them, unedited. The expected values are computed with pandas."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import compartmental as cm
from tests.fitting.clock import clock

BANDS = [*(f"{low}-{low + 4}" for low in range(0, 75, 5)), "75+"]


@pytest.fixture
def published(shared_data):
    return shared_data / "published"


def poisson(counts, mean):
    return pytest.approx(stats.poisson.logpmf(counts, mean).sum())


def test_hospital_admissions_by_state(published):
    file = published / "covid-hospital-admissions.csv"
    data = {"file": str(file), "where": {"state": "US"}, "start": "2024-11-03"}
    counts = pd.read_csv(file).query("state == 'US'")["value"]
    weeks = clock(data | {"dates": "sunday-weeks"}, column="value")
    assert weeks([1000]) == poisson(counts, 7000)
    with pytest.warns(cm.CompartmentalWarning, match="(?s)7 days apart.*`interval: 7`"):
        clock(data | {"dates": "days"}, column="value")
    assert clock(data | {"dates": "days"}, column="value", interval=7)([1000]) == weeks([1000])


def test_italian_bulletins_whose_hour_changes(published):
    file = published / "dpc-nazionale.csv"
    data = {"file": str(file), "start": "2020-02-23"}
    for more, series in (({}, {}), ({}, {"interval": 1}), ({"absent": "zero"}, {})):
        with pytest.raises(cm.CompartmentalError, match="`dates: days`") as caught:
            clock(data | more, column="nuovi_positivi", **series)
        assert "interval: 0.9" not in str(caught.value)
    with pytest.warns(cm.CompartmentalWarning, match="`dates: days`"):
        clock(data, column="nuovi_positivi", interval=0.958333)
    daily = clock(data | {"dates": "days"}, column="nuovi_positivi")
    assert daily([5000]) == poisson(pd.read_csv(file)["nuovi_positivi"], 5000)


def test_influenza_like_illness_by_year_and_week(published):
    file = published / "ILINet.csv"
    # MMWR week 40 of 1997 began on Sunday 28 September.
    data = {"file": str(file), "start": "1997-09-28", "dates": "sunday-weeks"}
    with pytest.raises(cm.CompartmentalError, match=r"`time: \[YEAR, WEEK\]`"):
        clock(data, column="ILITOTAL")
    weeks = clock(data | {"time": ["YEAR", "WEEK"]}, column="ILITOTAL")
    assert weeks([1000]) == poisson(pd.read_csv(file)["ILITOTAL"], 7000)


def test_influenza_like_illness_among_all_patients(published):
    file = published / "ILINet.csv"
    data = {"file": str(file), "start": "1997-09-28", "dates": "sunday-weeks"}
    series = {"incidence": None, "prevalence": "k / 1000", "column": "ILITOTAL"}
    series |= {"noise": "binomial", "trials": "TOTAL PATIENTS"}
    ours = clock(data | {"time": ["YEAR", "WEEK"]}, **series)
    table = pd.read_csv(file)
    logs = stats.binom.logpmf(table["ILITOTAL"], table["TOTAL PATIENTS"], 0.02)
    assert ours([20]) == pytest.approx(logs.sum())


def test_european_detections_in_long_form(published):
    file = published / "SARITestsDetectionsPositivity.csv"
    where = {"countryname": "Belgium", "pathogensubtype": "RSV", "age": "total"}
    where["indicator"] = "detections"
    rows = pd.read_csv(file).query(" and ".join(f"{k} == '{v}'" for k, v in where.items()))
    data = {"file": str(file), "where": where, "start": rows["yearweek"].min()}
    assert clock(data, column="value")([2]) == poisson(rows["value"], 14)


def test_single_years_of_age_and_a_bare_contact_matrix(published):
    ages, contacts = published / "italy_ages.csv", published / "italy_contacts.csv"

    def model(**more):
        return cm.Model.from_dict(
            {
                "dimensions": {"age": BANDS},
                "parameters": {"C[age, age]": {"file": str(contacts)}},
                "compartments": {"S[age]": {"file": str(ages), **more}},
                "reactions": {"exit[a in age]": "S[a] -> @ C[a, a] * S[a]"},
            }
        )

    with pytest.raises(cm.CompartmentalError, match="`bands: sum`"):
        model()
    banded, people = model(bands="sum"), pd.read_csv(ages)["value"]
    expected = people.groupby(np.minimum(people.index // 5, 15)).sum()
    assert list(banded.compartments["S"]) == list(expected)
    assert np.array_equal(banded.parameters["C"], np.loadtxt(contacts, delimiter=","))
