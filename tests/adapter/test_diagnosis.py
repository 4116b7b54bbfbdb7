"""A check names a cause only if it has tested it."""

import numpy as np
import pandas as pd
import pytest
from bilby.core.prior import TruncatedGaussian, Uniform
from support import make_data, make_generator, make_priors

from bilby_roq_pv2 import PrecessingROQLikelihood
from bilby_roq_pv2.adapter import assembly
from bilby_roq_pv2.priors import marginalized

SMALL = {"names": ["H1", "L1"], "sampling_frequency": 1024}


def build(ifos, priors, **options):
    return PrecessingROQLikelihood(ifos, make_generator(ifos), priors=priors, **options)


def test_spins_that_cancel_are_named():
    spins = dict(mass_ratio=1.0, a_1=0.7, a_2=0.7, tilt_1=np.pi / 2, tilt_2=np.pi / 2, phi_12=np.pi)
    ifos, _ = make_data(**SMALL, **spins)
    with pytest.raises(ValueError, match="spins in the orbital plane cancel") as raised:
        build(ifos, make_priors(**spins))
    assert "basis" not in str(raised.value)


def test_an_unknown_cause_is_not_put_on_the_basis():
    ifos, _ = make_data(**SMALL)
    stock = ifos[0].antenna_response
    ifos[0].antenna_response = lambda *arguments: 0.5 * stock(*arguments)
    with pytest.raises(ValueError, match="No test found the cause") as raised:
        build(ifos, make_priors())
    assert "basis" not in str(raised.value)


def test_a_check_that_passes_after_a_run_is_logged(messages):
    ifos, injection = make_data(**SMALL)
    build(ifos, make_priors()).check_posterior(pd.DataFrame([injection] * 3))
    assert any(line.startswith("INFO Check of 3 posterior samples") for line in messages)


@pytest.mark.parametrize("kind", ["distance", "time"])
def test_the_check_sees_a_wrong_marginalised_value(kind, monkeypatch):
    """The likelihood integrates over another prior than the user's."""
    ifos, injection = make_data(**SMALL)
    time, table = injection["geocent_time"], getattr(marginalized, f"{kind}_table")
    wrong = {
        "distance": Uniform(4000, 5000),
        "time": TruncatedGaussian(time + 0.05, 1e-3, time - 0.1, time + 0.08),
    }
    monkeypatch.setattr(
        assembly.marginalized, f"{kind}_table", lambda _, *rest: table(wrong[kind], *rest)
    )
    with pytest.raises(ValueError, match="differs from a brute-force integral"):
        build(ifos, make_priors(), **{f"{kind}_marginalization": True})
