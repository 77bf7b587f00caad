"""The flow diagram. Graphviz's `dot` lays it out in layers, and Matplotlib draws it.

Lengths are in points. Graphviz is given only the size of each text, so it needs no fonts.
"""

from __future__ import annotations

import textwrap
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyBboxPatch, PathPatch, Polygon
from matplotlib.path import Path
from matplotlib.textpath import text_to_path

from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.plots.axes import FAINT, plain
from compartmental.plots.figures import new_figure, to_svg, without_tex
from compartmental.spec.definition import Definition
from compartmental.spec.expansion import expanded
from compartmental.spec.model import Model, definition_of
from compartmental.spec.stages import stage_counts
from compartmental.views.flows import Arrow, arrows_of

if TYPE_CHECKING:
    from pygraphviz import AGraph

_MOST_BOXES, _MOST_ARROWS, _MOST_NAMES = 60, 200, 4
_NAME, _LABEL, _DETAIL = 12, 9, 7.5
_INK, _RED = "#39434d", "#c4553a"
_BOXES = {"infected": ("#fbe3dc", _RED), "other": ("#e4eef7", "#3d6f9e")}


@without_tex()
def diagram(model: Model) -> Figure:
    """A box for each compartment and an arrow for each flow, on a figure just large enough."""
    definition = expanded(definition_of(model))
    names = list(definition.compartments)[:_MOST_BOXES]
    every = arrows_of(definition)
    arrows = [a for a in every if {a.source, a.target} <= {*names, ""}][:_MOST_ARROWS]
    graph = _graph(definition, names, arrows)
    graph.layout("dot")
    notes = []
    if any(arrow.is_event for arrow in arrows):
        notes.append("dotted: moves by events")
    if len(names) < len(definition.compartments) or len(arrows) < len(every):
        notes.append(f"only {len(names)} compartments and {len(arrows)} flows are shown")
    key = "; ".join(notes)
    right, top = np.maximum(_points(graph.graph_attr["bb"]).ravel()[2:], _size(key, _DETAIL))
    left, right = -10, right + 10
    bottom, top = -24 if key else -10, top + 10
    figure = new_figure(((right - left) / 72, (top - bottom) / 72))
    figure.set_layout_engine("none")
    ax = figure.add_axes((0, 0, 1, 1), xlim=(left, right), ylim=(bottom, top))
    ax.set_axis_off()
    for node in graph.nodes():
        _draw_node(ax, node.attr)
    for edge in graph.edges():
        _draw_edge(ax, edge.attr)
    ax.text(0, bottom + 6, key, size=_DETAIL, color=FAINT)
    return figure


def diagram_svg(model: Model) -> str:
    """An `<svg>` element for a web page, or a note in its place if pygraphviz is missing."""
    try:
        _graph_class()
    except CompartmentalError:
        return '<p class="note">The flow diagram needs pygraphviz, which is not installed.</p>'
    text = to_svg(diagram(model), transparent=True).decode()
    return text[text.index("<svg") :]


def _graph_class() -> type[AGraph]:
    """Import pygraphviz only when it is needed, since some platforms have no wheel of it."""
    try:
        from pygraphviz import AGraph
    except ImportError as error:
        raise CompartmentalError(
            f"a flow diagram needs pygraphviz, which cannot be imported: {error}",
            "Install Graphviz and a C compiler, and then run `pip install pygraphviz`.",
        ) from None
    return AGraph


def _graph(definition: Definition, names: list[str], arrows: list[Arrow]) -> AGraph:
    graph = _graph_class()(directed=True, strict=False, rankdir="LR", nodesep=0.3, ranksep=0.3)
    graph.node_attr.update(shape="box", fixedsize=True, label="", kind="", text="", detail="")
    graph.edge_attr.update(arrowsize=0.7, kind="", text="", detail="")
    stages = stage_counts(definition)
    for name in names:
        details = [*definition.compartments[name].dimensions]
        if stages.get(name, 1) > 1:
            details.append(f"{stages[name]} stages")
        detail = "\n".join(details)
        width, height = _size(name, _NAME)
        detail_width, detail_height = _size(detail, _DETAIL)
        size = _inches(max(width, detail_width, 20) + 16, height + detail_height + 16)
        kind = "infected" if name in definition.infected else "other"
        graph.add_node(name, kind=kind, text=name, detail=detail, **size)
    for number, arrow in enumerate(arrows):
        _add_arrow(graph, arrow, f"#{number}")
    return graph


def _add_arrow(graph: AGraph, arrow: Arrow, outside: str) -> None:
    """If an arrow comes from outside the model or leaves it, its label is the node there."""
    text = "\n".join(arrow.names[:_MOST_NAMES])
    if len(arrow.names) > _MOST_NAMES:
        text += "\n..."
    detail = ""
    if arrow.infectors:
        detail = textwrap.fill(f"by {', '.join(arrow.infectors)}", 22, max_lines=3)
    kind = "event" if arrow.is_event else "infection" if arrow.infectors else "reaction"
    width, height = _size(f"{text}\n{detail}", _LABEL)
    if arrow.source and arrow.target:
        cell = f'<td fixedsize="true" width="{width + 8:.0f}" height="{height + 2:.0f}"></td>'
        label = f'<<table border="0" cellspacing="0"><tr>{cell}</tr></table>>'
        graph.add_edge(arrow.source, arrow.target, kind=kind, text=text, detail=detail, label=label)
        return
    graph.add_node(outside, text=text, detail=detail, **_inches(width + 6, height + 4))
    graph.add_edge(arrow.source or outside, arrow.target or outside, kind=kind)
    if arrow.source:
        graph.add_subgraph([arrow.source, outside], name=outside, rank="same")


def _size(text: str, size: float) -> tuple[float, float]:
    lines, font = text.splitlines(), FontProperties(size=size)
    with warnings.catch_warnings(action="ignore"):  # a letter that the font lacks
        widths = [text_to_path.get_text_width_height_descent(x, font, False)[0] for x in lines]
    return max(widths, default=0), 1.25 * size * len(lines)


def _inches(width: float, height: float) -> dict[str, float]:
    return {"width": width / 72, "height": height / 72}


def _points(text: str) -> Array:
    return np.array(text.replace(",", " ").split(), float).reshape(-1, 2)


def _write(ax: Axes, x: float, y: float, text: str, size: float, colour: str = _INK) -> None:
    ax.text(x, y, plain(text), ha="center", va="center", size=size, color=colour)


def _draw_label(ax: Axes, place: str, owner: Any) -> None:
    """Write the names of an arrow's reactions, and below them the compartments that infect."""
    x, y = _points(place)[0]
    names, infectors = owner["text"], owner["detail"] or ""
    _write(ax, x, y + _size(infectors, _LABEL)[1] / 2, names, _LABEL)
    _write(ax, x, y - _size(names, _LABEL)[1] / 2, infectors, _LABEL, _RED)


def _draw_node(ax: Axes, node: Any) -> None:
    if node["kind"] not in _BOXES:
        _draw_label(ax, node["pos"], node)
        return
    x, y = _points(node["pos"])[0]
    fill, edge = _BOXES[node["kind"]]
    width, height = 72 * float(node["width"]), 72 * float(node["height"])
    corner = (x - width / 2, y - height / 2)
    style = "round,pad=0,rounding_size=5"
    ax.add_patch(FancyBboxPatch(corner, width, height, style, fc=fill, ec=edge))
    detail = node["detail"] or ""
    _write(ax, x, y + _size(detail, _DETAIL)[1] / 2, node["text"], _NAME, "black")
    _write(ax, x, y - 0.65 * _NAME, detail, _DETAIL)


def _draw_edge(ax: Axes, edge: Any) -> None:
    """`pos` has the tip of any arrowhead after `e,`, then the points of a cubic spline."""
    colour = _RED if edge["kind"] == "infection" else _INK
    dashes = "dotted" if edge["kind"] == "event" else "solid"
    points = _points(edge["pos"].removeprefix("e,"))
    if edge["pos"].startswith("e,"):
        tip, points = points[0], points[1:]
        across = 0.36 * (tip - points[-1])[::-1] * (1, -1)
        ax.add_patch(Polygon([tip, points[-1] + across, points[-1] - across], fc=colour, lw=0))
    codes = [Path.MOVETO] + [Path.CURVE4] * (len(points) - 1)
    ax.add_patch(PathPatch(Path(points, codes), fill=False, ec=colour, ls=dashes, lw=1.1))
    if edge["text"]:
        _draw_label(ax, edge["lp"], edge)
