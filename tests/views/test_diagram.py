import xml.etree.ElementTree as ET
from itertools import combinations

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.patches import FancyBboxPatch, PathPatch

import compartmental as cm
from compartmental.plots.diagram import diagram, diagram_svg
from compartmental.spec.bundled import bundled
from compartmental.spec.model import definition_of
from compartmental.views.flows import arrows_of

CROWDED = """
groups: {ill: [I, IV, H, HV], open: [S, V1]}
compartments: {S: 9, V1: 0, V2: 0, E: 0, EV: 0, I: 1, IV: 0, H: 0, HV: 0, D: 0, R: 0}
variables: {force: (I + IV) / (S + E + I + R)}
reactions:
  second_dose: V1 -> V2 @ V1
  infection[X in open]: X -> E @ force * X
  breakthrough: V2 -> EV @ V2 * ill / N
  onset: E -> I @ E
  onset_V: EV -> IV @ EV
  admission: I -> H @ I
  admission_V: IV -> HV @ IV
  death[X in ill]: X -> D @ X
  recovery[X in ill]: X -> R @ X
  waning: R -> S @ R
events: {first_dose: {at: 1, move: S -> V1}}
infected: [E, EV, ill]
"""


@pytest.mark.parametrize("name", bundled())
def test_the_diagram_names_every_compartment_and_reaction(name):
    model = cm.load(name)
    words = {word.strip() for word in ET.fromstring(diagram_svg(model)).itertext()}
    assert {*model.compartments, *model.reactions} <= words


def test_who_infects_whom():
    arrows = arrows_of(definition_of(cm.loads(CROWDED)))
    assert {(a.source, a.target): a.infectors for a in arrows if a.infectors} == {
        ("S", "E"): ["I", "IV"],
        ("V1", "E"): ["I", "IV"],
        ("V2", "EV"): ["I", "IV", "H", "HV"],
    }
    assert [(a.source, a.target) for a in arrows if a.is_event] == [("S", "V1")]


def test_no_arrow_crosses_a_box_and_no_labels_overlap():
    figure = diagram(cm.loads(CROWDED))
    (ax,), renderer = figure.axes, FigureCanvasAgg(figure).get_renderer()
    boxes = [p.get_bbox().padded(-2) for p in ax.patches if isinstance(p, FancyBboxPatch)]
    curves = [c for p in ax.patches if type(p) is PathPatch for c, _ in p.get_path().iter_bezier()]
    points = np.vstack([curve(np.linspace(0, 1, 20)) for curve in curves])
    assert len(boxes) == 11 and not any(box.count_contains(points) for box in boxes)
    labels = [t.get_window_extent(renderer).padded(-1) for t in ax.texts if t.get_text()]
    assert len(labels) > 30 and not any(a.overlaps(b) for a, b in combinations(labels, 2))
