import bilby
import numpy as np
import pytest

import bilby_roq_pv2
from bilby_roq_pv2 import binary_black_hole_pv2

BINARY = (30, 12, 400, 0.7, 1.0, 2.0, 0.5, 2.0, 0.4, 0.9, 1.1)
FREQUENCIES = np.linspace(0, 512, 2049)


@pytest.mark.parametrize(
    "nodes",
    [
        {"frequency_nodes_linear": [90.5, 21.0, 400], "frequency_nodes_quadratic": [21.0, 2000]},
        {
            "frequency_nodes": np.array([21.0, 90.5, 400, 2000]),
            "linear_indices": np.array([1, 0, 2]),
            "quadratic_indices": np.array([0, 3]),
        },
    ],
)
def test_at_nodes_it_is_bilbys_roq_model(nodes):
    ours = binary_black_hole_pv2(FREQUENCIES, *BINARY, reference_frequency=20, **nodes)
    theirs = bilby.gw.source.binary_black_hole_roq(FREQUENCIES, *BINARY, **nodes)
    assert ours.keys() == theirs.keys()
    for kind, modes in theirs.items():
        for mode, values in modes.items():
            np.testing.assert_allclose(ours[kind][mode], values, rtol=1e-9)


def test_both_names_are_one_model():
    assert bilby_roq_pv2.frequency_domain_source_model is binary_black_hole_pv2


def test_an_unphysical_binary_is_an_error_or_none():
    binary = (-30, *BINARY[1:])
    with pytest.raises(ValueError, match=r"mass_1 is -30"):
        binary_black_hole_pv2(FREQUENCIES, *binary)
    assert binary_black_hole_pv2(FREQUENCIES, *binary, catch_waveform_errors=True) is None


def test_half_of_the_nodes_is_an_error():
    with pytest.raises(ValueError, match="frequency_nodes_quadratic"):
        binary_black_hole_pv2(FREQUENCIES, *BINARY, frequency_nodes_linear=[20.0])
