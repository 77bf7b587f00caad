import pytest

from compartmental import CompartmentalError
from compartmental.spec.dimensions import Loop, check_strata


def test_the_error_states_the_limit_that_was_exceeded():
    loops = [Loop(index, "place", 10**6) for index in "ijk"]
    with pytest.raises(CompartmentalError, match="and 1,000,000,000,000,000 combinations"):
        check_strata(loops, 10**15)
