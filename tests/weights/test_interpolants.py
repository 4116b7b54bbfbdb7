"""The interpolants that are solved for on a sparse lattice, against the waveform itself."""

import numpy as np
import pytest

from bilby_roq_pv2.basis.recipe import Basis
from bilby_roq_pv2.waveform.approximants import get_model
from bilby_roq_pv2.weights import interpolants
from bilby_roq_pv2.weights.multiband import Plan


@pytest.mark.parametrize(("name", "duration"), [("64s", 64), ("128s", 128)])
def test_a_rules_own_waveforms_are_rebuilt_from_their_nodes(name, duration, monkeypatch):
    basis, solved, sizes = Basis.load(name), interpolants._solved, []
    rule, model = basis.patches[0].linear, get_model(basis.waveform)
    monkeypatch.setattr(interpolants, "_solved", lambda *a: sizes.append(len(a[2])) or solved(*a))
    first = round(basis.patches[0].minimum_frequency * duration)
    bins = np.unique(np.geomspace(first, 2048 * duration, 9000).astype(int)) - first
    plan = Plan(1 / duration, first, (), 8)
    frequencies, points = plan.frequencies(bins), rule.points[::10]
    found = np.zeros((len(points), len(bins)), complex)
    for run, matrix in interpolants.interpolants(rule, model, plan, bins):
        found[:, run] = model.strain(points, rule.nodes) @ matrix
    wanted = model.strain(points, frequencies)
    assert sizes[0] < len(bins) / 2
    assert np.max(np.linalg.norm(found - wanted, axis=1) / np.linalg.norm(wanted, axis=1)) < 3e-5
