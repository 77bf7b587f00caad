"""Large dense parameters are stored packed, and large sparse ones are never filled out."""

import numpy as np
import pytest
import yaml

import compartmental as cm
from compartmental.files.nodes import from_python
from compartmental.spec.model import extend
from compartmental.views.description import describe
from tests.conftest import ROOT

SIZE = 230
MATRIX = np.random.default_rng(1).uniform(size=(SIZE, SIZE))


def regions(parameters, size=SIZE):
    return cm.Model.from_dict(
        {
            "dimensions": {"r": {"size": size}},
            "parameters": {"k": 3, **parameters},
            "compartments": {"X[r]": 1},
            "reactions": {"loss[a in r]": "X[a] -> @ X[a]"},
        }
    )


@pytest.fixture(scope="module")
def dense():
    return regions({"M[r, r]": MATRIX}).with_values(**{"M[2, 3]": "2 * k"})


def test_a_large_matrix_is_packed_and_reads_back_exactly(dense):
    expected = MATRIX.copy()
    expected[1, 2] = 10
    assert list(yaml.safe_load(dense.to_yaml())["parameters"]["M[r, r]"]) == ["packed"]
    again = cm.loads(dense.to_yaml())
    changed = extend(again, from_python({"parameters": {"k": 5}}, "scenario"))
    np.testing.assert_array_equal(changed.parameters["M"], expected)
    assert again == dense != changed


def test_to_dict_still_gives_lists(dense):
    assert dense.to_dict()["parameters"]["M[r, r]"][0] == MATRIX[0].tolist()


def test_a_large_table_over_time_is_packed():
    values = {str(k + 1): column for k, column in enumerate(MATRIX)}
    model = regions({"b[r]": {"times": range(SIZE), "values": values, "interpolate": "linear"}})
    assert "packed" in model.to_yaml()
    assert cm.loads(model.to_yaml()).to_dict() == model.to_dict()


def test_packed_text_is_refused_for_other_dimensions(dense):
    packed = yaml.safe_load(dense.to_yaml())["parameters"]["M[r, r]"]
    with pytest.raises(cm.CompartmentalError, match="belongs to other dimensions"):
        regions({"M[r, r]": packed}, size=SIZE + 1)


def test_show_describes_a_sparse_parameter_without_filling_it_out():
    """Filled out, it would take 20 GB."""
    model = regions({"M[r, r]": {"1": {"2": 0.5, "3": 0.25}, "default": 0}}, size=50_000)
    assert describe(model)["Parameters"].rows[1] == [
        "M[r, r]",
        "= 0.25 to 0.5 in 2 of 2,500,000,000 strata, and 0 in the others",
    ]


def test_the_stored_sample_of_packed_arrays_opens():
    parameters = cm.load(ROOT / "tests" / "samples" / "packed_arrays.yaml").to_dict()["parameters"]
    assert parameters["M[r, r]"] == [[0.5, "2 * k"], [1, 0]]
    assert parameters["b[r]"] == {
        "times": [0, 10],
        "values": {"north": [1, 2], "south": [3, 5]},
        "interpolate": "linear",
    }
