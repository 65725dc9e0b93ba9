"""A C function's wrapper refuses an array that C would misread."""

import numpy as np
import pytest
from common import unit

from madmm_fd.engines.cells.kernels import Kernels

WRONG = {
    "short": np.ones(3),
    "single precision": np.ones(4, dtype=np.float32),
    "integers": np.ones(4, dtype=int),
    "strided": np.ones(8)[::2],
}


@pytest.mark.parametrize("kind", WRONG)
def test_a_wrong_array_is_refused(kind):
    kernels, values = Kernels(unit()[0]), np.arange(4.0)
    assert kernels.squared_distance(np.ones(4), values, None) == 14
    with pytest.raises(TypeError, match="needs 4 contiguous values"):
        kernels.squared_distance(WRONG[kind], values, None)
    with pytest.raises(TypeError, match="needs 8 contiguous values"):
        kernels.interleave(values, values, np.empty(4))
