"""Case data as they are published. Dates are checked against a printed calendar."""

import re
import warnings
from datetime import date

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import compartmental as cm
from compartmental.files.nodes import from_python
from compartmental.files.tables import read_series
from compartmental.files.tables.data_frames import with_frames_as_text
from compartmental.fitting.read.rows import SeriesTables
from compartmental.schemas.series import ROW_KEYS
from compartmental.schemas.tables import TIME_KEYS
from tests.conftest import ROOT


@pytest.fixture
def read(tmp_path):
    """The rows of the series `cases`. In the table's text, a space is a new line."""

    def read(table, data=(), series=(), *, start=None, counts=True, dimensions=(), **more):
        if isinstance(table, str):
            (tmp_path / "cases.csv").write_text(table.replace(" ", "\n").replace("~", " "))
            table = tmp_path / "cases.csv"
        data = from_python(with_frames_as_text({"file": table, **dict(data)}), "data")
        series = dict(series) if "prevalence" in series else {"incidence": "r", **dict(series)}
        fields = from_python(series, "series").entries
        tables = SeriesTables(data.entries, start, {"side": ["a", "bb"]} | dict(dimensions))
        return tables.rows(from_python("cases", "key"), fields, counts, **more)

    return read


def spans(rows):
    return list(zip(rows.since.tolist(), rows.times.tolist(), rows.observed.tolist(), strict=True))


LINE_LIST = "id,onset,ward 1,2030-03-05,a 2,2030-03-03,b 3,2030-03-05~23:10,a 4,2030-03-09,a"
COUNT = {"time": "onset", "start": "2030-03-01", "rows": "count"}


def test_a_line_list_is_counted_by_day_or_week(read):
    assert read(LINE_LIST, COUNT).observed.tolist() == [0, 1, 0, 2, 0, 0, 0, 1]
    weekly = read(LINE_LIST, COUNT | {"to": "2030-03-25"}, {"interval": 7})
    assert spans(weekly) == [(0, 7, 3), (7, 14, 1), (14, 21, 0)]
    assert spans(read("t 0.2 0.5 1.4", {"rows": "count"}, {"interval": 0.5})) == [
        (0, 0.5, 2),
        (0.5, 1, 0),
        (1, 1.5, 1),
    ]


def test_with_days_each_date_is_the_day_that_begins_on_it(read):
    days = COUNT | {"dates": "days"}
    assert [span for span in spans(read(LINE_LIST, days)) if span[2]] == [
        (2, 3, 1), (4, 5, 2), (8, 9, 1),
    ]  # fmt: skip
    four = read(LINE_LIST, days | {"start": "2030-03-03", "to": "2030-03-10"}, {"interval": 4})
    assert spans(four) == [(0, 4, 3), (4, 8, 1)]
    table, data = "t,cases 2030-03-07,5 2030-03-14,6", {"start": "2030-03-01", "dates": "days"}
    assert spans(read(table, data, {"interval": 1})) == [(6, 7, 5), (13, 14, 6)]
    assert spans(read(table, data, {"interval": 7})) == [(0, 7, 5), (7, 14, 6)]


DAILY = "t,cases " + " ".join(f"2030-03-{day:02},1" for day in range(4, 14))  # from a Monday


@pytest.mark.parametrize(
    ("table", "data", "series", "cut", "whole"),
    [
        (LINE_LIST, COUNT, {"interval": 7}, [3], [3, 1]),
        (LINE_LIST, COUNT | {"dates": "days"}, {"interval": 7}, [3], [3, 1]),
        (DAILY, {"start": "2030-03-04", "rows": "sum", "dates": "iso-weeks"}, {}, [7], [7, 3]),
        ("t 1 7 8", {"rows": "count"}, {"interval": 7}, [2], [2, 1]),
    ],
)
def test_an_unfinished_last_interval_is_warned_of(read, table, data, series, cut, whole):
    with pytest.warns(cm.CompartmentalWarning, match="taken as complete") as caught:
        read(table, data, series)
    remedies = re.findall(r"`to: (.*?)`", str(caught[0].message))
    for to, expected in zip(remedies, (cut, whole), strict=True):
        assert read(table, data | {"to": to}, series).observed.tolist() == expected


def test_a_stray_last_date_is_warned_of(read):
    table = DAILY.replace("t,cases", "onset,x") + " 2030-12-03,1"
    with pytest.warns(cm.CompartmentalWarning, match="csv:12: the last case, at 2030-12-03"):
        read(table, COUNT)
    assert read(table, COUNT | {"to": "2030-12-03"}).observed.sum() == 11


def test_a_table_of_counts_that_is_read_as_a_line_list_is_warned_of(read):
    with pytest.warns(cm.CompartmentalWarning, match="`rows: sum`"):
        read(DAILY, COUNT | {"time": "t"})


def test_a_start_that_would_move_the_models_dates_is_refused(read):
    with pytest.raises(cm.CompartmentalError, match="not the model's, 2030-03-02"):
        read(LINE_LIST, COUNT, start=date(2030, 3, 2))
    assert read(LINE_LIST, COUNT, start=date(2030, 3, 1)).observed.sum() == 4


def arrivals(series, **data):
    """Each ward gets 3 a day, until they are closed as 5 March begins."""
    model = {
        "start": "2030-03-01",
        "dimensions": {"ward": ["a", "b"]},
        "parameters": {"rate": 3, "effect": 0.5, "closing": 4},
        "compartments": {"X[ward]": 0},
        "reactions": {"arrival[w in ward]": "-> X[w] @ rate"},
        "interventions": {"closed": {"from": "closing", "scale": {"rate": "effect"}}},
    }
    cases = pd.DataFrame({"date": ["2030-03-04"] * 4 + ["2030-03-05"], "ward": list("aabba")})
    data = {"file": cases, "rows": "count", "from": "2030-03-04"} | data
    series = {name: {"incidence": each, "noise": "poisson"} for name, each in series.items()}
    return {"model": model, "estimate": {"effect": [0.01, 1]}, "data": data, "series": series}


def test_a_line_list_meets_a_dated_intervention_on_its_day():
    value = cm.log_likelihood(arrivals({"y": "arrival"}, dates="days"))([0.25])
    assert value == pytest.approx(stats.poisson.logpmf([4, 1], [6, 1.5]).sum())
    with pytest.warns(cm.CompartmentalWarning, match="`dates: days`"):
        cm.log_likelihood(arrivals({"y": "arrival"}))


def test_series_that_would_miscount_a_line_list():
    with pytest.raises(cm.CompartmentalError, match="'a' and 'b' would both count the same cases"):
        cm.log_likelihood(arrivals({"a": "arrival[a]", "b": "arrival[b]"}, dates="days"))
    with pytest.warns(cm.CompartmentalWarning, match="does not use its index 'w'"):
        cm.log_likelihood(arrivals({"y[w in ward]": "arrival"}, dates="days"))


def test_a_fit_shows_its_dates_and_a_forecast_on_the_scale_of_its_data(tmp_path):
    """Four cases, and then one where 6 * 0.01 are expected after the closing."""
    source = arrivals({"y": "arrival"}, dates="days") | {
        "set": {"effect": 0.01},
        "estimate": {"closing": ["2030-03-04", "2030-03-06"]},
        "forecast": {"until": "2030-03-26", "every": 10, "quantiles": [0.5]},
        "intervals": False,
    }
    with warnings.catch_warnings(action="ignore"):
        fit = cm.fit(source, tmp_path)
    assert fit.estimates["closing"] == pytest.approx(4 + (1 - 0.06) / 5.94, abs=1e-4)
    assert "closing falls on 2030-03-05" in (tmp_path / "report.html").read_text()
    (ax,) = fit.plot().axes
    (median,) = (line for line in ax.lines if "scaled to 1" in line.get_label())
    assert median.get_ydata() == pytest.approx(fit.forecast["value"] / 10)
    assert [text.get_text().strip() for text in ax.texts] == ["closed"]


def test_each_stratum_of_a_line_list_runs_to_the_last_case_of_any(read):
    assert read(LINE_LIST, COUNT, strata={"g": "b"}).observed.tolist() == [0, 1, 0, 0, 0, 0, 0, 0]
    with pytest.warns(cm.CompartmentalWarning, match="no row has 'c'"):
        assert read(LINE_LIST, COUNT, strata={"ward": "c"}).observed.tolist() == [0] * 8


def test_cases_in_no_stratum_are_left_out_with_a_warning(read):
    with pytest.warns(cm.CompartmentalWarning, match="csv:3: cases with 'b' in column 'ward'"):
        assert read(LINE_LIST, COUNT, strata={"side": "a"}).observed.sum() == 3


def test_cases_with_no_date_are_left_out_with_a_warning(read):
    with pytest.warns(cm.CompartmentalWarning, match="1 of 5 cases have no 'onset'"):
        assert read(LINE_LIST + " 5,NA,a", COUNT).observed.sum() == 4


def test_absent_rows_are_zeros_or_unknown(read):
    table = "day,cases 4,1 6,2 12,1 16,1"
    assert read(table, {"absent": "zero"}).observed.tolist() == [0, 1, 2, 0, 0, 1, 0, 1]
    daily = read(table, {"absent": "zero", "from": 3, "to": 7}, {"interval": 1})
    assert spans(daily) == [(2, 3, 0), (3, 4, 1), (4, 5, 0), (5, 6, 2), (6, 7, 0)]
    assert len(read(table, {"absent": "missing"}, {"interval": 1}).times) == 4
    with pytest.warns(cm.CompartmentalWarning, match="(?s)2 gaps and no 0.*absent: zero"):
        read(table, {}, {"interval": 2})


@pytest.mark.parametrize(
    ("cells", "data", "expected"),
    [
        # 2020 has an ISO week 53, from Monday 28 December.
        ("week 2020-W53 2021-W01", {"start": "2020-12-21"}, [(7, 14), (14, 21)]),
        ("week 2020W52 2021w1", {"start": "2020-W52"}, [(0, 7), (14, 21)]),
        ("t 202052 202053", {"start": "2020-12-21", "dates": "iso-weeks"}, [(0, 7), (7, 14)]),
        # The CDC's week 53 of 2014 ran from Sunday 28 December; ISO has no such week.
        ("t 2014-53 2015-01", {"start": "2014-12-28", "dates": "sunday-weeks"}, [(0, 7), (7, 14)]),
        (
            "t 2020-12-23 2021-01-03",
            {"start": "2020-12-21", "dates": "iso-weeks"},
            [(0, 7), (7, 14)],
        ),
        ("t 2020-01 2020-02", {"start": "2020-01-01"}, [(0, 31), (31, 60)]),
        ("t Jan~2021 feb-2021", {"start": "2021-01"}, [(0, 31), (31, 59)]),
        ("t 12/2020 01/2021", {"start": "2020-12-01"}, [(0, 31), (31, 62)]),
        ("month 202011 202012", {"start": "2020-11-01"}, [(0, 30), (30, 61)]),
        ("year 1995 1996", {"start": "1995-01-01"}, [(0, 365), (365, 731)]),
        ("t 1996 1997", {"start": 1996, "dates": "years"}, [(0, 366), (366, 731)]),
        ("year 1996 1997", {"start": "1996 - 1"}, [(0, 1), (1, 2)]),
        (
            "t 2020-01 2020-02 2020-03",
            {"start": "2020-02", "from": "2020-02", "to": "2020-02-10"},
            [(0, 29)],
        ),
    ],
)
def test_a_row_covers_its_own_period(read, cells, data, expected):
    name, *times = cells.split()
    rows = read(f"{name},cases " + " ".join(f"{time},5" for time in times), data)
    assert [span[:2] for span in spans(rows)] == expected


def test_absent_periods_and_columns_that_make_one(read):
    data = {"time": ["yr", "month"], "start": "2020-01-01", "absent": "zero", "to": "2020-04"}
    assert spans(read("yr,month,cases 2020,3,5", data)) == [
        (0, 31, 0),
        (31, 60, 0),
        (60, 91, 5),
        (91, 121, 0),
    ]


WIDE = "Province,Country,Lat,1/22/20,1/23/20,1/24/20 x,A,1.5,1,3,6 y,A,2.5,0,1,1 ,B,3.5,5,5,9"


def test_a_wide_table(read, tmp_path):
    data, total = {"start": "2020-01-22"}, {"cumulative": True}
    assert spans(read(WIDE, data | {"where": {"Country": "B"}}, total)) == [(0, 1, 0), (1, 2, 4)]
    summed = read(WIDE, data | {"where": {"Country": "A"}, "rows": "sum"}, total)
    assert summed.observed.tolist() == [3, 3]
    assert read(WIDE, data, total, strata={"place": "B"}).observed.tolist() == [0, 4]
    node = from_python({"file": str(tmp_path / "cases.csv"), "where": {"Province": "x"}}, "p")
    assert [each.tolist() for each in read_series(node, None)] == [[0, 1, 2], [1, 3, 6]]


def test_columns_named_after_years_may_still_be_series(read):
    assert spans(read("w,2018,2019 1,4,7 2,5,8", {}, {"column": 2019})) == [(0, 1, 7), (1, 2, 8)]


REVISED = "t,cases 1,210000 2,213024 3,202990 4,205905"


def test_a_total_that_was_revised_downwards_loses_one_row(read):
    rows = read(REVISED, {}, {"cumulative": True, "revisions": "skip"})
    assert spans(rows) == [(1, 2, 3024), (3, 4, 2915)]


def test_replicates_and_sums(read):
    table = "t,cases,tested 2,3,10 1,1,20 2,4,30 1,2,40"
    assert spans(read(table)) == [(0, 1, 1), (0, 1, 2), (1, 2, 3), (1, 2, 4)]
    summed = read(table, {"rows": "sum"}, names=["tested", "beta"])
    assert summed.observed.tolist() == [3, 7] and summed.columns["tested"].tolist() == [60, 40]
    towns = "t,town,cases 1,a,1 1,b,2 2,a,3 2,b,4"
    with pytest.warns(cm.CompartmentalWarning, match="(?s)differ in 'town'.*rows: sum"):
        read(towns)
    assert len(read(towns, {"rows": "replicates"}).times) == 4


@pytest.mark.parametrize(
    ("table", "series"),
    [
        ("t,age,cases 1,young,1 1,Old,2 2,young,3 2,old,4 2,all,7", {}),
        ("t,group,cases 1,young,1 1,old,2 2,young,3 2,old,4", {}),
        ("t,a,b,cases 1,old,young,1 1,young,old,2 2,young,old,4", {"by": "b"}),
        ("t,young,old 1,1,2 2,3,4", {}),
        ("t,cases_old,deaths_old 1,2,0 2,4,1", {}),
    ],
)
def test_a_stratum_of_a_long_or_wide_table(read, table, series):
    assert spans(read(table, {}, series, strata={"age": "old"})) == [(0, 1, 2), (1, 2, 4)]


def test_the_start_of_the_model_serves_where_the_data_give_none(read):
    start = date(2030, 3, 1)
    assert read("t,cases 2030-03-02,1 2030-03-03,2", start=start).times.tolist() == [1, 2]
    numbered = read("t,cases 1,1 2,2 3,3", {"from": "2030-03-03"}, start=start)
    assert numbered.times.tolist() == [2, 3]


def test_a_data_frame(read):
    frame = pd.DataFrame({"cases": [1.0, np.nan, 1234]}, pd.date_range("2030-03-02", periods=3))
    expected = [(0, 1, 1), (2, 3, 1234)]
    assert spans(read(frame, {"start": "2030-03-01"})) == expected
    assert spans(read(frame["cases"], {"start": "2030-03-01"})) == expected
    assert spans(read(frame.reset_index(names="onset"), {"start": "2030-03-01"})) == expected


@pytest.mark.parametrize(
    ("table", "data", "series", "message"),
    [
        (LINE_LIST, {"time": "onset", "start": "2030-03-01"}, {}, "add `rows: count`"),
        (LINE_LIST, COUNT | {"start": "2030-03-03"}, {}, "`from: 2030-03-04`"),
        (LINE_LIST, COUNT, {"prevalence": "I"}, "a line list gives incidence"),
        ("t,cases 1,1 2,1 5,1", {}, {}, "not evenly spaced.*`absent: zero`"),
        ("t,cases 2,1 5,1", {"absent": "zero"}, {"interval": 2}, "not multiples of 2"),
        ("t,cases 202052,1", {"start": "2020-12-01"}, {}, "iso-weeks.*sunday-weeks"),
        ("t,cases 202011,1", {"start": "2020-01-01"}, {}, "sunday-weeks.*dates: months"),
        ("week,cases 2020-09,1", {"start": "2020-01-01"}, {}, "iso-weeks.*sunday-weeks"),
        ("t,cases 2014-W53,1", {"start": "2014-12-01"}, {}, "not a week.*sunday-weeks"),
        ("t,cases 202009,1", {"start": "2020-01-01"}, {}, "dates: months"),
        ("t,cases 2020-W36,1", {}, {}, "`start: 2020-08-31`"),
        ("t,cases 2020-W36,1 2020-W37,1", {"start": "2020-09-01"}, {}, "`from: 2020-09-13`"),
        ("t,cases 2020-01,1", {"start": "2020-01"}, {"interval": 30}, "its own month"),
        (REVISED, {}, {"cumulative": True}, "csv:4: -10034.*`revisions: skip`"),
        (WIDE, {"start": "2020-01-22"}, {"cumulative": True}, "given twice.*`where`"),
    ],
)
def test_what_could_be_misread_names_its_setting(read, table, data, series, message):
    with pytest.raises(cm.CompartmentalError, match=f"(?s){message}"):
        read(table, data, series)


@pytest.mark.parametrize("table", ["year,cases 1996,1 1997,2", "t,cases 202051,1 202052,2"])
def test_periods_that_are_read_as_plain_numbers_get_a_warning(read, table):
    with pytest.warns(cm.CompartmentalWarning, match="read as plain numbers"):
        read(table)


def test_the_abakaliki_line_list(read, shared_data):
    file = shared_data / "outbreaks" / "abakaliki_line_list.csv"
    data = {"time": "date_of_onset", "start": "1967-04-04", "rows": "count"}
    days = (pd.to_datetime(pd.read_csv(file)["date_of_onset"]) - pd.Timestamp("1967-04-05")).dt.days
    assert read(file, data).observed.tolist() == np.bincount(days).tolist()


def test_deaths_by_age_and_week_in_germany(read, shared_data):
    file = shared_data / "outbreaks" / "rki_deaths_by_age_iso_weeks.csv"
    expected = pd.read_csv(file).query("Altersgruppe == '80+'")["Todesfaelle"]
    rows = read(file, {"start": "2020-03-09"}, {"column": "Todesfaelle"}, strata={"age": "80+"})
    assert spans(rows) == [(7 * k, 7 * k + 7, deaths) for k, deaths in enumerate(expected)]


def test_a_fit_has_a_series_for_each_age_of_the_german_file(shared_data):
    file = shared_data / "outbreaks" / "rki_deaths_by_age_iso_weeks.csv"
    model = {
        "start": "2020-03-09",
        "dimensions": {"age": ["60-79", "80+"]},
        "parameters": {"daily[age]": 50},
        "compartments": {"D[age]": 0},
        "reactions": {"death[a in age]": "-> D[a] @ daily[a]"},
    }
    deaths = {"incidence": "death[a]", "column": "Todesfaelle", "noise": "poisson"}
    log_p = cm.log_likelihood(
        {
            "model": model,
            "estimate": {"daily[60-79]": [1, 999], "daily[80+]": [1, 999]},
            "data": {"file": str(file), "to": "2020-W20"},
            "series": {"deaths[a in age]": deaths},
        }
    )
    weeks = pd.read_csv(file).query("Datum <= '2020-W20'").groupby("Altersgruppe")["Todesfaelle"]
    expected = sum(
        stats.poisson.logpmf(weeks.get_group(age), 7 * daily).sum()
        for age, daily in {"60-79": 40, "80+": 80}.items()
    )
    assert log_p([40, 80]) == pytest.approx(expected)


def test_a_line_list_in_a_data_frame_fits_as_its_daily_counts_do():
    def log_likelihood(**data):
        series = {"cases": {"incidence": "recovery", "noise": "poisson"}}
        fit = {"model": "sir", "estimate": {"beta": [0.1, 1]}, "data": data, "series": series}
        return cm.log_likelihood(fit)([0.4])

    daily = log_likelihood(file=pd.DataFrame({"day": range(1, 7), "cases": [0, 1, 0, 2, 0, 1]}))
    assert log_likelihood(file=pd.DataFrame({"day": [4, 2, 6, 4]}), rows="count") == daily
    sparse = pd.DataFrame({"day": [1, 2, 4, 6], "cases": [0, 1, 2, 1]})
    assert log_likelihood(file=sparse, absent="zero") == daily


def test_every_key_is_documented():
    pages = [ROOT / "docs" / name for name in ("data-files.md", "case-data.md")]
    page = "".join(each.read_text("utf-8") for each in pages)
    assert [key for key in (*TIME_KEYS, *ROW_KEYS) if f"`{key}`" not in page] == []


def test_a_table_whose_days_look_like_years_keeps_them_as_days(tmp_path):
    (tmp_path / "k.csv").write_text("t,k\n1996,1\n1997,2\n")
    table = {"file": str(tmp_path / "k.csv"), "start": "2020-01-01"}
    with pytest.warns(cm.CompartmentalWarning, match="(?s)read as plain numbers.*dates: years"):
        model = cm.Model.from_dict({"parameters": {"k": table}, "compartments": {"X": 1}})
    assert np.array(model.to_dict()["parameters"]["k"]["times"], float).tolist() == [1996, 1997]
