import re

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bilby_roq_pv2.compiler.lanes import LANES, load, store
from bilby_roq_pv2.compiler.maths import arctangent, cos_sin, exponential


@numba.njit
def functions(x, out):
    values = load(x, 0)
    cosine, sine = cos_sin(values)
    for row, result in enumerate((cosine, sine, arctangent(values), exponential(values))):
        store(out, row * LANES, result)


@pytest.mark.parametrize(("dtype", "limit"), [(np.float64, 3e-14), (np.float32, 2e-5)])
@settings(derandomize=True, deadline=None)
@given(values=st.lists(st.floats(-80, 80, width=32), min_size=LANES, max_size=LANES))
def test_against_numpy(dtype, limit, values):
    x, out = np.array(values), np.empty((4, LANES), dtype)
    functions(x.astype(dtype), out)
    assert np.allclose(out[:3], [np.cos(x), np.sin(x), np.arctan(x)], rtol=0, atol=limit)
    assert np.allclose(out[3], np.exp(x), rtol=limit, atol=0)


def test_lanes_are_vector_instructions():
    functions(np.zeros(LANES), np.zeros((4, LANES)))
    code = next(iter(functions.inspect_llvm().values()))
    assert re.search(rf"fmul [a-z ]*<{LANES} x (double|float)>", code)
    assert not re.search(r"= fmul (contract )?(double|float) ", code)
