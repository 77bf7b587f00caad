import compartmental as cm
from compartmental import plugin


def test_integer_options_give_the_float_times_that_kernels_need():
    times = plugin.output_times(cm.load("sir"), plugin.PathOptions(until=2, step=1))
    assert times.dtype == float
    assert times.tolist() == [0, 1, 2]
