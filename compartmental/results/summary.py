"""The few numbers of a result that an epidemiologist reads first."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmental.compiler.network import compile_model
from compartmental.expressions.evaluation import Array
from compartmental.plugin.paths import FINAL
from compartmental.results.interventions import intervention_spans
from compartmental.spec.model import Model, definition_of
from compartmental.spec.names import EPIDEMIC_QUANTITIES
from compartmental.times import Calendar

if TYPE_CHECKING:
    from xarray import Dataset

_QUANTITIES = {name: name.replace("_", " ") for name in EPIDEMIC_QUANTITIES}
_MOST_ROWS = 25


@dataclass
class Section:
    headers: list[str]
    rows: list[list[str]]
    notes: list[str] = field(default_factory=list)


def figure(value: Any, digits: int = 6) -> str:
    """A number for reading: grouped thousands, and no more digits than help."""
    value = float(value)
    if not math.isfinite(value):
        return "-" if math.isnan(value) else "infinite"
    if 1e3 <= abs(value) < 1e15:
        text = f"{value:,.{max(0, digits - len(str(int(abs(value)))))}f}"
        return text.rstrip("0").rstrip(".") if "." in text else text
    return f"{value + 0.0:.{digits}g}"


def moment(time: Any, model: Model) -> str:
    """`t = 30`, or with a calendar `2020-03-02`."""
    return Calendar.of(model.start).day_text(float(time)) if model.start else f"t = {figure(time)}"


def summarise(model: Model, result: Dataset) -> list[Section]:
    """The tables that `run` prints."""
    network = compile_model(model)
    initial = network.labels.by_compartment(network.initial())
    population = sum(float(count.sum()) for count in initial.values())
    sections = []
    if "probability" in result and "size" in result.dims:
        sections.append(_size_distribution(result, population))
    if "final_size" in result:
        many = result["final_size"].size > 1
        sections.append((_ensemble if many else _one_path)(model, result, population))
    sections += [_interventions(model, result), _compartments(model, result, initial)]
    facts = {"extinct": "P(nobody is infected at the end)", "lost_mass": "lost mass"}
    rows = [
        [text, figure(result[n].values.ravel()[-1])] for n, text in facts.items() if n in result
    ]
    if "probability" in result and sections[0].rows:
        sections[0].rows += rows
    else:
        sections.append(Section([], rows))
    return [section for section in sections if section.rows]


def _one_path(model: Model, result: Dataset, population: float) -> Section:
    values = {name: result[name].values.item() for name in _QUANTITIES if name in result}
    section = Section([], [])
    network = compile_model(model)
    is_open = (~network.counters @ network.stoichiometry > 1e-12).any()
    for name, value in values.items():
        title, shown = _QUANTITIES[name], figure(value)
        if name == "final_size" and 0 < value <= population and not is_open:
            share = 100 * value / population
            title += f" ({share:{'.1f' if share >= 1 else '.2g'}}% of {figure(population)})"
        elif name == "final_size" and value > 0:
            title += " (all infections so far)"
        elif name in ("peak_time", "duration") and model.start and math.isfinite(value):
            title += f" ({moment(value, model)})"
        if not math.isnan(value):
            section.rows.append([title, shown])
        elif "run" in result.coords:  # a deterministic epidemic never ends
            section.rows.append([title, "not over"])
    if "time" in result.dims and values.get("peak_time", 0) >= result["time"][-1] > 0:
        section.notes.append("The number infected has not yet fallen at the horizon.")
    return section


def _ensemble(model: Model, result: Dataset, population: float) -> Section:
    large = result["final_size"].values > population / 10
    section = Section(["", "mean", "sd", "median", "95% range", "mean if large"], [])
    for name in (name for name in _QUANTITIES if name in result):
        values = result[name].values
        known = np.isfinite(values)
        if known.any():
            show: Callable[[float], str] = partial(figure, digits=4)
            if name == "peak_time" and model.start:
                show = Calendar.of(model.start).day_text
            low, middle, high = map(show, np.quantile(values[known], [0.025, 0.5, 0.975]))
            mean, sd = show(values[known].mean()), figure(values[known].std(), 4)
            if_large = show(values[known & large].mean()) if (known & large).any() else "-"
            title = _QUANTITIES[name]
            if not known.all():
                title += f" of the {known.sum():,} that ended"
            section.rows.append([title, mean, sd, middle, f"{low} to {high}", if_large])
        if not known.all():
            section.notes.append(
                f"{(~known).sum():,} of {len(known):,} runs are not over at the horizon: they have "
                "no duration, and their size and peak are those so far."
            )
    least, most = _wilson(int(large.sum()), len(large))
    section.notes.append(
        f"Large outbreaks (size over {figure(population / 10)}, a tenth of the population): "
        f"{large.mean():.1%} of runs (95%: {least:.1%} to {most:.1%})."
    )
    return section


def _interventions(model: Model, result: Dataset) -> Section:
    section = Section(["intervention", "in force"], [])
    for name, spans in intervention_spans(model, result).items():
        is_triggered = definition_of(model).interventions[name].when is not None
        to = "and before" if is_triggered else "to"
        texts = [
            f"from {moment(start, model)}"
            + (f" {to} {moment(end, model)}" if end < math.inf else "")
            for start, end in spans[:3]
        ]
        if len(spans) > 3:
            texts.append(f"... ({len(spans)} times)")
        text = ", ".join(texts) or "never"
        if is_triggered:
            text = f"at the output times {text}" if spans else "at no output time"
        if is_triggered and result.sizes.get("run", 1) > 1:
            ever = (result[name] > 0).any([dim for dim in result[name].dims if dim != "run"])
            text = f"at some output time in {float(ever.mean()):.1%} of runs"
        elif is_triggered and name not in result:
            text += " (with a probability of at least a half)"
        section.rows.append([name, text])
    return section


def _wilson(successes: int, trials: int) -> tuple[float, float]:
    """Wilson's 95% interval for a share, which has a width even when all runs agree."""
    z2 = 1.959964**2
    half = math.sqrt(z2 * (successes * (trials - successes) / trials + z2 / 4))
    middle = successes + z2 / 2
    return max(middle - half, 0) / (trials + z2), (middle + half) / (trials + z2)


def _size_distribution(result: Dataset, population: float) -> Section:
    sizes, probabilities = result["size"].values.astype(float), result["probability"].values
    large = sizes > population / 10
    share = probabilities[large].sum()
    rows = [
        ["mean final size", figure(sizes @ probabilities, 9)],
        [f"P(large outbreak: size over {figure(population / 10, 9)})", figure(share, 9)],
    ]
    if share > 0:
        mean = sizes[large] @ probabilities[large] / share
        sd = math.sqrt((sizes[large] - mean) ** 2 @ probabilities[large] / share)
        rows.append(["mean size of large outbreaks", figure(mean, 12 if mean > 1e6 else 9)])
        rows.append(["sd of large outbreaks", figure(sd, 9)])
        rows.append(
            ["most likely large size", figure(sizes[large][probabilities[large].argmax()], 15)]
        )
    if "expected_duration" in result and not np.isnan(result["expected_duration"]):
        rows.append(["expected duration", figure(result["expected_duration"], 9)])
    if "peak_probability" in result:
        peaks, probabilities = result["peak"].values, result["peak_probability"].values
        places = np.searchsorted(
            np.cumsum(probabilities), np.array([0.5, 0.95]) * probabilities.sum()
        )
        rows.append(["mean peak", figure(peaks @ probabilities, 9)])
        rows.append(["median peak", figure(peaks[places[0]], 15)])
        rows.append(["peak that 95% of outbreaks stay within", figure(peaks[places[1]], 15)])
    return Section([], rows)


def _compartments(model: Model, result: Dataset, initial: dict[str, Array]) -> Section:
    times = result["time"].values if "time" in result.dims else np.zeros(0)
    has_start = len(times) > 1
    first = f"at {moment(times[0], model)}" if has_start else "initial"
    end = moment(times[-1], model) if len(times) else "the end"
    section = Section(["", first, f"at {end}"], [])
    for name in list(model.compartments)[:_MOST_ROWS]:
        key = next((k for k in (name, name + FINAL, f"{name}_mean") if k in result.data_vars), None)
        if key is None:
            continue
        values = result[key].isel(time=-1) if "time" in result[key].dims else result[key]
        totals = np.atleast_1d(values.sum([dim for dim in values.dims if dim != "run"]))
        spread = [totals.std()] if len(totals) > 1 else []
        if key.endswith("_mean") and not values.dims and f"{name}_sd" in result:
            spread = [result[f"{name}_sd"][-1]]
        shown = " ± ".join(figure(x, 4 if spread else 6) for x in (totals.mean(), *spread))
        section.headers[2] = f"at {end} (mean ± sd)" if spread else f"at {end}"
        start = initial[name].sum()
        if has_start:  # which is after the events of time 0, or where a resumed run began
            start = result[key].isel(time=0).values.sum() / len(totals)
        section.rows.append([name, figure(start), shown])
    if len(model.compartments) > _MOST_ROWS:
        section.notes.append(f"The first {_MOST_ROWS} of {len(model.compartments):,} compartments.")
    return section
