import math

import numpy as np
import pytest

from labctl.drivers import replies


@pytest.mark.parametrize("stand_in", [9.9e37, -9.9e37, 9.91e37])
@pytest.mark.parametrize("digits", [2, 8, 16])
def test_an_overflow_is_no_number_in_single_precision_either(stand_in, digits):
    assert math.isnan(replies.number(f"{np.float32(stand_in):.{digits}E}"))


def test_a_large_reading_is_a_number():
    assert replies.number("2.1E+17") == 2.1e17
