"""Distributions that are written by their mean and standard deviation."""

import pytest
from pytest import approx

import compartmental as cm
from compartmental.files.nodes import from_python
from compartmental.workflow.distributions import BY_MOMENTS, read_distribution


def read(**entries):
    return read_distribution("x", from_python(entries, "x"))


@pytest.mark.parametrize("name", BY_MOMENTS)
@pytest.mark.parametrize("sd", [0.05, 2.8, 5.2, 40])
def test_a_distribution_has_the_mean_and_sd_that_were_written(name, sd):
    distribution = read(distribution=name, mean=5.2, sd=sd)
    assert distribution.dist.name == name
    assert (distribution.mean(), distribution.std()) == approx((5.2, sd), rel=1e-8)


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"distribution": "gamma", "mean": 5}, "sd"),
        ({"distribution": "gamma", "mean": 5, "sd": 1, "a": 2}, "`a` cannot be combined"),
        ({"distribution": "beta", "mean": 0.5, "sd": 0.1}, "beta does not take `mean`"),
        ({"distribution": "lognorm", "mean": 5, "sd": -1}, "`sd` must be above 0"),
        ({"distribution": "gamma", "mean": -5, "sd": -1}, "`sd` must be above 0"),
        ({"distribution": "weibull_min", "mean": 0, "sd": 1}, "so must `mean`"),
    ],
)
def test_moments_that_define_no_distribution_are_refused(entries, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        read(**entries)
