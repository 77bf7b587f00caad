"""The tables that a reader sees first, on the terminal and in the report."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from compartmental.expressions.evaluation import Array
from compartmental.expressions.printer import text
from compartmental.results.summary import Section, figure, moment
from compartmental.studies.definition import PointGroup, Study, counted
from compartmental.studies.read.outcomes import EXTINCT
from compartmental.studies.results.answers import decisions
from compartmental.studies.results.arrays import Found, StudyResults
from compartmental.studies.statistics import MEAN, PAIRED, TAILS
from compartmental.times import Calendar


def describe(study: Study) -> str:
    """Such as '2,000 points: 2 scenarios × 5 values of gamma × 200 draws, on ode'."""
    factors = []
    if len(study.scenarios) > 1:
        factors.append(counted(len(study.scenarios), "scenario"))
    factors += [f"{counted(len(values), 'value')} of {key}" for key, values in study.sweep.items()]
    if study.sample:
        factors.append(counted(study.draws, "draw"))
    backends = [
        f"{each.name} ({counted(each.runs, 'run')})" if each.backend.stochastic else each.name
        for each in study.methods
    ]
    design = f": {' × '.join(factors)}," if factors else ""
    return f"{counted(study.points, 'point')}{design} on {', '.join(backends)}"


def answers(results: StudyResults, most: int) -> dict[str, Section]:
    """The tables of `find` and `economics`, which come before the others."""
    sections = decisions(results, most)
    for name, found in results.found.items():
        title = f"Found: {name}, the {found.search.vary} where {found.search.where}"
        sections[title] = _found(results, found, most)
    return {title: section for title, section in sections.items() if section.rows}


def overview(results: StudyResults, most: int, across: int) -> dict[str, Section]:
    """Each table has about `most` rows at most, and `across` columns of intervals."""
    study, moved = results.study, results.moved()
    sections = {"Peaks of the series": _projections(results, most)}
    width = across if study.sample else len(results.headlines)
    if (results.errors == "").any():
        for title, names in _tables("Outcomes", results.headlines, width):
            sections[title] = _outcomes(results, names, most)
        sections[title].notes += _outcome_notes(results)
    baseline = study.scenarios[0].name
    for title, names in _tables(f"Differences from '{baseline}'", list(moved), across):
        if names:
            sections[title] = _differences(study, {name: moved[name] for name in names}, most)
    sections["Sensitivity"] = _sensitivity(results, most)
    sections["Sampled values"] = _sampled(results, most)
    return {title: section for title, section in sections.items() if section.rows}


def _tables(title: str, names: list[str], width: int) -> Iterator[tuple[str, list[str]]]:
    """The title and columns of each of the tables that a wide one is cut into."""
    for start in range(0, len(names) or 1, width or 1):
        some = names[start : start + width]
        yield (f"{title}: {', '.join(some)}" if start else title), some


def _projections(results: StudyResults, most: int) -> Section:
    """Each series at the time, and in the stratum, of its highest median."""
    study = results.study
    levels = np.array(study.quantiles)
    middle = int(np.abs(levels - 0.5).argmin())
    start = study.model.start
    centre = "median" if levels[middle] == 0.5 else f"{100 * levels[middle]:g}% quantile"
    section = Section([study.own("series"), *study.group_headers(), f"highest {centre}", "at"], [])
    for name, values in results.series.items():
        known = np.isfinite(values).reshape(*values.shape[:3], -1).sum(axis=-1) > 0
        labels = study.series[name].strata(study.model).values()
        for group in _some(known, max(1, most // len(results.series)), section, "series.csv"):
            line = np.nan_to_num(values[group][..., middle], nan=-np.inf)
            k, *stratum = np.unravel_index(line.argmax(), line.shape)
            row, time = values[group][k, *stratum], float(study.periods[name][0][k])
            cell = _with_range(*(figure(_rough(row[level])) for level in (middle, 0, -1)))
            which = ", ".join(each[j] for each, j in zip(labels, stratum, strict=True))
            when = Calendar.of(start).day_text(time) if start else figure(time)
            section.rows.append(
                [f"{name}[{which}]" if which else name, *study.group_labels(group), cell, when]
            )
    meanings: dict[tuple[str, str], list[str]] = {}
    for (number, method), series in product(enumerate(study.methods), study.series.values()):
        if method.backend.gives == "paths" and (kind := study.interval_meaning(number, series)):
            meanings.setdefault((method.name, kind), []).append(series.name)
    for (backend, kind), names in meanings.items() if len(levels) > 1 else ():
        some = f" for {', '.join(names)}" if len(names) < len(study.series) else ""
        width = f"{100 * (levels[-1] - levels[0]):g}%"
        section.notes.append(f"On {backend}, brackets ({width}){some} are {kind}.")
    if any(each.loops for each in study.series.values()):
        section.notes.append("A series with strata is shown for its highest.")
    section.notes = list(dict.fromkeys(section.notes))
    return section


def _outcomes(results: StudyResults, names: list[str], most: int) -> Section:
    study = results.study
    section = Section([*study.group_headers(), *names], [])
    failed, horizons = results.by_draw(results.errors != ""), study.horizons
    for group in _some(np.ones(failed.shape[:3], bool), most, section, "summary.csv"):
        cells = [_outcome(results, name, group, ~failed[group]) for name in names]
        section.rows.append([*study.group_labels(group), *cells])
        if horizons:
            end = horizons[group[0]]
            section.rows[-1].append(figure(end) if end < math.inf else "the end")
    if horizons:
        section.headers.append(study.own("until"))
        section.notes.append("The backends stop at different times, and count only up to then.")
    return section


def _outcome_notes(results: StudyResults) -> Iterator[str]:
    study = results.study
    random = np.array([method.backend.stochastic for method in study.methods])
    backends = np.array([method.name for method in study.methods])
    if study.sample and random.any():
        yield (
            f"On {' and '.join(backends[random])}: means over all runs and draws, with 95% "
            "prediction intervals for a single run."
        )
    if study.sample and not random.all():
        yield (
            f"On {' and '.join(backends[~random])}: means over the draws. Brackets hold 95% of the "
            "draws' means. They leave out the randomness of an outbreak, and are not predictions."
        )
    if not study.sample and any(method.runs > 1 for method in study.methods):
        yield "Means over all runs, ± one standard error of the mean. Single runs vary more."
    for name in results.headlines:
        if study.is_condition(name) and random.any():
            condition = text(study.scopes[study.scenarios[0].name].columns[name])
            yield f"`{name}` is the fraction of runs in which {condition}."
    is_over = (EXTINCT, MEAN) not in results.columns or not (
        results.mean(EXTINCT)[random] < 1
    ).any()
    if not is_over and "duration" in results.headlines:
        yield "No duration is given where a run is not over by `until`."
    elif not is_over:
        yield "Some runs are not over by `until`, so totals count only up to then."
    if study.resumed_at:
        yield (
            f"The runs continue from the fitted state at {moment(study.resumed_at, study.model)}. "
            "Totals and `peak` include the past."
        )
    if results.unmoved:
        yield f"The same in every scenario: {', '.join(results.unmoved)}."


def _outcome(results: StudyResults, name: str, group: PointGroup, valid: Array) -> str:
    if not valid.any():
        return "failed"
    study, values = results.study, results.mean(name)[group][valid]
    if study.sample and study.methods[group[0]].backend.stochastic:
        if study.is_condition(name) or name not in results.predicted:
            return figure(values.mean(), 3)
        numbers = [values.mean(), *results.predicted[name][group]]
        if np.isfinite(numbers).all():
            rough = numbers if name in study.dated else map(_rough, numbers)
            return _with_range(*(study.shown(name, number) for number in rough))
    errors = results.columns.get((name, "se"))
    error = 0 if errors is None or len(values) > 1 else results.by_draw(errors)[group][valid][0]
    if not error > 0:
        return _over_draws(study, name, values)
    mean = study.shown(name, values[0]) if name in study.dated else _to_error(values[0], error)
    return f"{mean} ± {_to_error(error, error)}"


def _over_draws(study: Study, name: str, values: Array) -> str:
    if len(values) == 1 or not np.isfinite(values).all():
        return study.shown(name, values.mean())
    ends = np.quantile(values, TAILS)
    return _with_range(*(study.shown(name, x, 4) for x in (values.mean(), *ends)))


def _rough(value: float) -> float:
    """More than three digits would overstate what a projection knows."""
    return float(f"{value:.3g}")


def _with_range(middle: str, low: str, high: str) -> str:
    return middle if low == middle == high else f"{middle} ({low} to {high})"


def _to_error(value: float, error: float) -> str:
    """With the decimals that show two digits of the error."""
    decimals = 1 - math.floor(math.log10(error))
    return f"{value:,.{max(0, decimals)}f}" if decimals < 10 else figure(value)


def _found(results: StudyResults, found: Found, most: int) -> Section:
    study, vary = results.study, found.search.vary
    values, searched = results.by_draw(found.values), results.by_draw(found.searched)[..., 0]
    section = Section([*study.group_headers([vary]), vary], [])
    for group in _some(searched, most, section, "found.csv"):
        solved = values[group][np.isfinite(values[group])]
        cell = _over_draws(study, vary, solved) if len(solved) else "not found"
        section.rows.append([*study.group_labels(group, [vary]), cell])
        if study.sample:
            section.rows[-1].append(f"{len(solved):,} of {study.draws:,}")
    if study.sample:
        section.headers.append("draws solved")
        section.notes.append("Means over the draws, with the middle 95% of the draws in brackets.")
    return section


def _differences(study: Study, tables: dict[str, Array], most: int) -> Section:
    section = Section([*study.group_headers(), *tables], [])
    known = np.any([~np.isnan(table[..., 0]) for table in tables.values()], axis=0)
    ends = ("q025", "q975") if study.sample else ("low", "high")
    columns = [PAIRED.index(name) for name in ("mean", *ends)]
    for group in _some(known, most, section, "differences.csv"):
        cells = [_difference(*table[group][columns]) for table in tables.values()]
        section.rows.append([*study.group_labels(group), *cells])
    if any(np.isfinite(table[..., 1]).any() for table in tables.values()):
        section.notes.append(
            "Paired by draw. Means, with the middle 95% of the draws' differences in brackets."
            if study.sample
            else "Paired by run. Brackets are the 95% confidence interval of the mean difference."
        )
    return section


def _difference(mean: float, low: float, high: float) -> str:
    sign = "+" if mean > 0 else ""
    shown = sign + figure(mean, 6 if math.isnan(low) else 4)
    return shown if math.isnan(low) else f"{shown} ({figure(low, 4)} to {figure(high, 4)})"


def _sensitivity(results: StudyResults, most: int) -> Section:
    study, sampled = results.study, list(results.plan.drawn)
    tables = results.shown(results.total or results.sensitivity)
    section = Section([*study.group_headers(), "sampled", *tables], [])
    if not tables:
        return section
    scores = np.stack(list(tables.values()), axis=-1)
    known = np.isfinite(scores).any(axis=(-2, -1))
    for group in _some(known, max(1, most // 2 // len(sampled)), section, "sensitivity.csv"):
        for k in np.argsort(-np.nansum(np.abs(scores[group]), axis=1), kind="stable")[:most]:
            cells = ["-" if np.isnan(score) else f"{score:+.2f}" for score in scores[group][k]]
            if results.total:
                pairs = ((results.first_order[n][group][k], tables[n][group][k]) for n in tables)
                cells = [
                    "-" if np.isnan(all_) else f"{own:z.2f}, {all_:.2f}" for own, all_ in pairs
                ]
            section.rows.append([*study.group_labels(group), sampled[k], *cells])
    what = "Sobol indices (first-order, total)" if results.total else "Partial rank correlations"
    section.notes.append(f"{what}, the most influential value first.")
    return section


def _sampled(results: StudyResults, most: int) -> Section:
    study, section = results.study, Section(["sampled", "from", "lowest", "median", "highest"], [])
    for name, values in list(results.plan.drawn.items())[:most]:
        assert study.sample is not None
        distribution = study.sample.distributions.get(name)
        cells = (study.shown(name, x, 4) for x in np.quantile(values, [0, 0.5, 1]))
        section.rows.append(
            [name, distribution.dist.name if distribution else study.sample.source, *cells]
        )
    return section


def _some(wanted: Array, most: int, section: Section, file: str) -> Iterator[PointGroup]:
    """The wanted groups. If there are over `most`, an even selection, with a note in `section`."""
    groups = np.argwhere(wanted)
    if len(groups) > most:
        section.notes.append(f"A selection of {most:,} of {len(groups):,}; {file} has them all.")
        groups = groups[np.linspace(0, len(groups) - 1, most).round().astype(int)]
    return ((method, scenario, position) for method, scenario, position in groups.tolist())
