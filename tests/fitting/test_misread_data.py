"""Tables that are easy to misread. Dates are checked against a printed calendar."""

import re
from datetime import date, timedelta

import pytest

import compartmental as cm
from compartmental.files.nodes import from_python
from compartmental.files.tables import read_array, read_series, spelling
from tests.fitting.clock import CLOCK, clock
from tests.fitting.test_case_data import read, spans

__all__ = ["read"]


def daily(counts, first=date(2025, 1, 5)):
    """A table with a row for each count that is not None. 5 January 2025 is a Sunday."""
    rows = (f"{first + timedelta(k)},{n}" for k, n in enumerate(counts) if n is not None)
    return "date,cases " + " ".join(rows)


def warns(pattern):
    return pytest.warns(cm.CompartmentalWarning, match=f"(?s){pattern}")


def refuses(pattern):
    return pytest.raises(cm.CompartmentalError, match=f"(?s){pattern}")


WEEKS = {"start": "2025-01-05", "dates": "sunday-weeks", "rows": "sum"}


def test_a_week_that_lacks_a_day_is_unknown(read):
    table = daily([100] * 9 + [None] * 2 + [100] * 17)
    complete = [(0, 7, 700), (14, 21, 700), (21, 28, 700)]
    assert spans(read(table, WEEKS | {"absent": "missing"})) == complete
    with warns("lack some of their rows are left out.*`absent: zero`"):
        assert spans(read(table, WEEKS)) == complete
    assert read(table, WEEKS | {"absent": "zero"}).observed.tolist() == [700, 500, 700, 700]
    ragged = daily([None] + [100] * 15)
    assert spans(read(ragged, WEEKS | {"absent": "missing"})) == [(7, 14, 700)]
    with warns("taken as complete.*`absent: zero`"):  # No week has its Wednesday.
        assert len(read(daily([1, 1, 1, None, 1, 1, 1] * 2), WEEKS).times) == 2


def test_a_sum_that_lacks_a_region_is_unknown(read):
    table = "t,region,cases 1,a,5 2,a,5 2,b,6 3,a,5 4,a,5 4,b,6 5,a,5 5,b,6"
    assert read(table, {"rows": "sum", "absent": "missing"}).times.tolist() == [1, 2, 4, 5]


@pytest.mark.parametrize(
    ("cells", "start", "form", "times"),
    [
        ("01~Mar 15~Mar 02~Jan", "2020-03-01", "%d %b", [0, 14, 307]),
        ("28~Feb 29~Feb 01~Mar", "2020-02-01", "%d %b", [27, 28, 29]),
        ("28~Feb 29~Feb 01~Mar 02~Mar", "2020-03-01", "%d %b", [-2, -1, 0, 1]),
        ("01~Apr 15~Mar", "2020-03-01", "%d %b", [14, 31]),
        ("30/12 29/02 01/03", "2023-12-30", "%d/%m", [0, 61, 62]),
        ("31/12 02/01", "2021-01-01", "%d/%m", [-1, 1]),
        ("01/01 01/04 01/07 01/10 01/01", "2021-01-01", "%d/%m", [0, 90, 181, 273, 365]),
        ("29-Feb 2-Mar 3-abr", "2020-02-29", None, [0, 2, 34]),
        ("Mar-30 Mar-31 Apr-01", "2020-03-01", None, [29, 30, 31]),
        ("Mar-30 Apr-30", "2030-03-01", "months", [0, 31]),
    ],
)
def test_dates_with_no_year_follow_the_start(tmp_path, cells, start, form, times):
    rows = "".join(f"{cell.replace('~', ' ')},1\n" for cell in cells.split())
    (tmp_path / "k.csv").write_text(f"date,k\n{rows}")
    table = {"file": str(tmp_path / "k.csv"), **({"dates": form} if form else {})}
    assert read_series(from_python(table | {"start": start}, "k"), None)[0].tolist() == times
    in_model = read_series(from_python(table, "k"), None, date.fromisoformat(start))
    assert in_model[0].tolist() == times


def test_case_data_with_no_year(read):
    table = "date,side,cases 30-Dec,a,1 31-Dec,a,2 1-Jan,a,3 30-Dec,bb,4 31-Dec,bb,5 1-Jan,bb,6"
    data = {"start": "2020-12-30", "dates": ["%d-%b", "days"], "from": "31-Dec"}
    assert spans(read(table, data, strata={"side": "bb"})) == [(1, 2, 5), (2, 3, 6)]
    with refuses("'29-Feb' has no year.*2021"):
        read("date,cases 28-Feb,1 29-Feb,1", {"start": "2021-02-01"})
    with refuses('`dates: "%b-%d"`.*`dates: months`'):
        read("date,cases Mar-30,1 Apr-30,1", {"start": "2030-03-01"})


def test_empty_rows_may_belong_to_the_next(read):
    table = daily([100] * 5 + ["NA", "NA", 300, 100, 100], date(2025, 1, 6))
    data, series = {"start": "2025-01-06", "dates": "days"}, {"interval": "since-previous"}
    with warns("`empty: next`"):
        read(table, data, series)
    for own in (series, {}):
        assert spans(read(table, data | {"empty": "next"}, own))[4:6] == [(4, 5, 100), (5, 8, 300)]
    assert spans(read(table, data | {"empty": "missing"}, series))[5] == (7, 8, 300)
    read(table.replace("300", "104"), data, series)  # These rows are simply unknown.
    with warns("`empty: next`"):
        read(daily([100, 100, 100, "NA", "NA", 300] * 3), {"start": "2025-01-04"})


def test_empty_cells_may_mean_zero(read):
    table = "t,cases 1,2 2, 3,1 4, 5,3"
    with warns("2 empty cells and no 0.*`empty: zero`"):
        read(table)
    assert read(table, {"empty": "zero"}).observed.tolist() == [2, 0, 1, 0, 3]


def test_a_row_of_dashes_and_thousands_separators(read):
    assert spans(read("t,cases -,- 1,5 2,6")) == [(0, 1, 5), (1, 2, 6)]
    assert spans(read("t,cases (days),- 1,5 2,6")) == [(0, 1, 5), (1, 2, 6)]
    table = 't,cases 1,950 2,"1,110"'
    with refuses("`decimal: point` to read it as 1110"):
        read(table)
    assert read(table, {"decimal": "point"}).observed.tolist() == [950, 1110]


def test_weeks_whose_heading_suggests_sunday(read):
    table, data = "mmwr_week,cases 2026-W01,5", {"start": "2025-12-28"}
    with warns("`dates: sunday-weeks`"):
        assert spans(read(table, data)) == [(1, 8, 5)]
    assert spans(read(table, data | {"dates": "iso-weeks"})) == [(1, 8, 5)]
    assert spans(read(table, data | {"dates": "sunday-weeks"})) == [(7, 14, 5)]


MONTHLY = "date,cases 2025-01-31,9 2025-02-28,9 2025-03-31,9 2025-04-30,9"


def test_rows_that_are_longer_than_their_period(read):
    days = {"start": "2025-01-01", "dates": "days"}
    for data in (days, days | {"absent": "zero"}):
        with warns("7 days apart.*`interval: 7`"):
            read(daily(([5] + [None] * 6) * 4), data)
    with warns("`dates: months`"):
        read(MONTHLY, days)


def test_a_limit_at_the_end_of_the_calendar(read):
    data = {"start": "2025-01-01", "to": "9999-12-31"}
    assert len(read(daily([1, 2]), data).times) == 2
    with refuses("end of the calendar"):
        read(MONTHLY, data | {"dates": "months"})


def test_the_remedy_for_uneven_rows_gives_the_right_lengths(read):
    with refuses("`dates: months`") as caught:
        read(MONTHLY, {"start": "2025-01-01"})
    assert "interval: 28" not in str(caught.value)
    stamps = "date,cases 05/01/2025~18:00,1 06/01/2025~17:00,1 07/01/2025~17:00,1"
    data = {"start": "2025-01-04", "dates": "day-first"}
    with refuses(re.escape("`dates: [day-first, days]`")):
        read(stamps, data)
    rows = read(stamps, data | {"dates": ["day-first", "days"]})
    assert spans(rows) == [(1, 2, 1), (2, 3, 1), (3, 4, 1)]


def test_daily_counts_beside_a_dated_intervention(table):
    measure = {"closed": {"from": "2025-01-07", "scale": {"k": 0.5}}}
    model = {"start": "2025-01-04", "interventions": measure}
    data = {"file": table(date=["2025-01-05", "2025-01-06", "2025-01-07"], cases=[9, 9, 5])}
    with warns("a day early.*`dates: days`"):
        early = clock(data, model)([10])
    assert clock(data | {"dates": "instants"}, model)([10]) == early
    assert clock(data | {"dates": "days"}, model)([10]) > early
    clock(data, {"start": "2025-01-04"})  # Without the intervention, the day does not matter.


def test_the_time_is_found_when_it_is_not_the_first_column(read):
    assert read("state,cases,week US,5,1 US,7,2").times.tolist() == [1, 2]
    assert read("cases,week 5,1 7,2").times.tolist() == [1, 2]
    dated = "state,ending,cases US,2025-01-06,5 US,2025-01-07,7"
    assert read(dated, {"start": "2025-01-05"}).times.tolist() == [1, 2]
    with warns("`time: week`"):
        read("code,week,cases 1,8,5 2,9,7")
    with refuses("`time: date`"):
        read("state,n,cases US,1,5 US,2,7")


def test_an_error_in_the_model_is_the_only_error(table):
    model = CLOCK | {"start": "2025-01-04", "reactions": {"case": "-> X @ kk"}}
    data = {"file": table(date=["2025-01-05", "2025-01-06"], cases=[9, 9], X=[9, 18])}
    fit = {"model": model, "estimate": {"k": ["2025-01-05", "2025-02-01"]}, "data": data}
    for part in ({"series": {"cases": {"incidence": "case", "noise": "poisson"}}}, {"states": "X"}):
        with refuses("kk") as caught:
            cm.log_likelihood(fit | part)
        assert len(caught.value.problems) == 1


def test_each_distinct_cell_is_parsed_once_for_all_strata(table, monkeypatch):
    labels, parsed = [f"r{k}" for k in range(12)], []
    parse = spelling.to_number
    monkeypatch.setattr(spelling, "to_number", lambda *cell: parsed.append(cell) or parse(*cell))
    model = {
        "dimensions": {"place": labels},
        "compartments": {"X[place]": 0},
        "reactions": {"case[p in place]": "-> X[p] @ k"},
    }
    file = table(t=[1] * 12 + [2] * 12, place=labels * 2, cases=range(24))
    series = {"cases[p in place]": {"incidence": "case[p]", "noise": "poisson"}}
    fit = {"model": CLOCK | model, "estimate": {"k": [1, 9]}, "data": file, "series": series}
    cm.log_likelihood(fit)
    assert len(parsed) <= 24 + 2


def test_a_file_of_doses_is_not_repeated_in_silence(table):
    def load(days, amounts, until=9, **more):
        doses = {"file": table(day=days, doses=amounts), **more}
        event = {"at": 1, "every": 1, "until": until, "move": "S -> V", "count": "doses"}
        model = {"parameters": {"doses": doses}, "compartments": {"S": 1000, "V": 0}}
        return cm.Model.from_dict(model | {"events": {"vaccinate": event}})

    with warns("no row for t = 1.*rows: FILE"):
        load([2, 5, 8], [10, 20, 30])
    with warns("no row for t = 4"):
        load([1, 2, 3], [10, 20, 30])
    load([1, 2, 3], [10, 20, 30], until=3)
    load([1, 2, 3], [10, 20, 0])
    load([2, 5, 8], [10, 20, 30], interpolate="step")


def banded(tmp_path, text, *axes, **keys):
    (tmp_path / "n.csv").write_text(text.replace(" ", "\n"))
    node = from_python({"file": str(tmp_path / "n.csv"), "bands": "sum", **keys}, "n")
    return read_array(node, axes).tolist()


def test_years_add_up_into_bands(tmp_path):
    age = ("age", ["2+", "0-1"])
    assert banded(tmp_path, "yrs,n 0,1 1,2 2,4 3-4,8 5+,16", age) == [28, 3]
    both = "sex,yrs,n f,0,1 f,1,2 f,2+,4 m,0,8 m,1,16 m,2+,32"
    assert banded(tmp_path, both, ("sex", ["f", "m"]), age) == [[4, 3], [32, 24]]
    for text, message in (
        ("age,n 0,1 2,4", "no value for 1"),
        ("age,n 0,1 1-2,4", "'1-2' does not lie within one band"),
        ("age,n 0-1,3 1,2 2,4", "1 is counted twice"),
        ("age,n 0,1 1,2 2,4 2,4", "given twice"),
    ):
        with refuses(message):
            banded(tmp_path, text, age)


def test_a_series_in_single_years_adds_up_into_bands(read):
    table = "t,age,cases 1,0,1 1,1,2 1,2,4 2,0,8 2,1,16 2,2,32"
    young = {"strata": {"age": "0-1"}, "dimensions": {"age": ["0-1", "2+"]}}
    assert read(table, {"bands": "sum"}, **young).observed.tolist() == [3, 24]
    with refuses("`bands: sum` under `data`"):
        read(table, **young)


VERSIONS = (
    "seen,date,side,cases,deaths 2025-01-15,2025-01-11,a,8,0 2025-01-15,2025-01-11,bb,80,1 "
    "2025-01-22,2025-01-11,a,11,2 2025-01-22,2025-01-18,a,14,0 2025-01-22,2025-01-18,bb,90,0 "
    "2025-01-29,2025-01-18,a,19,3"
)


@pytest.mark.parametrize(
    ("as_of", "time", "own", "total"),
    [
        ("2025-01-21", 17, [8], [88]),
        ("2025-01-22", 18, [11, 14], [91, 104]),
        (None, 25, [11, 19], [91, 109]),
    ],
)
def test_each_row_is_taken_as_it_stood(read, as_of, time, own, total):
    data = {"start": "2025-01-05", "dates": "sunday-weeks", "vintage": "seen"}
    data |= {"as_of": as_of} if as_of else {}
    rows = read(VERSIONS, data, strata={"side": "a"})
    assert (rows.observed.tolist(), rows.as_of) == (own, time)
    assert read(VERSIONS, data | {"rows": "sum"}).observed.tolist() == total


def test_as_of_cuts_a_table_without_vintages(read):
    table = daily([1] * 21)
    rows = read(table, WEEKS | {"as_of": "2025-01-22", "to": "2025-02-20", "absent": "zero"})
    assert (spans(rows), rows.later) == ([(0, 7, 7), (7, 14, 7)], None)
    plain = read(table, {"start": "2025-01-04", "as_of": "2025-01-06"})
    assert (plain.times.tolist(), plain.as_of) == ([1, 2], 2)
    with refuses("no row that is to be fitted had been published"):
        read(table, WEEKS | {"as_of": "2025-01-10"})


def test_a_line_list_has_the_cases_that_had_been_reported(read):
    cases = "onset,seen 2025-01-05,2025-01-06 2025-01-05,2025-01-07 2025-01-06,2025-01-08"
    data = {"start": "2025-01-05", "dates": "days", "rows": "count", "vintage": "seen"}
    assert read(cases, data | {"as_of": "2025-01-07"}).observed.tolist() == [2, 0, 0]
    assert read(cases, data).observed.tolist() == [2, 1, 0, 0]


def test_rows_after_the_last_observation_keep_their_columns(read):
    later = read("t,cases,share 1,5,0.9 2,NA,1 3,NA,0.5", names=["share"]).later
    assert (later.times.tolist(), later.columns["share"].tolist()) == ([2, 3], [1, 0.5])
