"""The gradient at a test point, against values on which Numba, JAX and Stan programs agree."""

import numpy as np
import pytest

from tests.gradients import germany

PRIORS = 9.68882810
# The log-density, and its derivatives by log beta of weeks 1 and 30, log i0 and log phi.
RK4 = [-546.50621030, -24.46774557, 227.23693291, -26.73930441, -226.02320629]
EXACT = [-546.50656595, -24.47537946, 227.23435138, -26.74420405, -226.02331685]


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "expected", "tolerance"),
    [
        ({"method": "rk4", "dt": 1}, RK4, 1e-7),
        ({}, EXACT, 1e-6),
        ({"rtol": 1e-6}, EXACT, 1e-3),
        ({"rtol": 1e-5}, EXACT, 1e-2),
    ],
)
def test_weekly_transmission_rates(shared_data, tmp_path, options, expected, tolerance):
    likelihood, point = germany.likelihood(tmp_path, germany.deaths(shared_data), options)
    values = np.array(list(point.values()))
    log, gradient = likelihood.differentiate(list(point))(values)
    by_logs = (gradient * values)[[0, 29, -2, -1]]
    # At this point, only the prior of log phi has a derivative among these four.
    by_logs[-1] -= np.log(20 / 30)
    np.testing.assert_allclose([log + PRIORS, *by_logs], expected, rtol=0, atol=tolerance)
