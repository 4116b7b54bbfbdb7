import bilby
import numpy as np
import pytest
from bilby.gw.detector.calibration import CubicSpline
from bilby.gw.prior import CalibrationPriorDict
from scipy.special import logsumexp
from support import (
    BEHIND_THE_FENCE,
    TRIGGER,
    data_folder,
    full_likelihood,
    make_data,
    make_generator,
    make_priors,
    near_peak,
    prior_draws,
    share_of_tolerance,
)

from bilby_roq_pv2 import PrecessingROQLikelihood


def calibrated(lowest=20, nodes=10, sigma=None, name="4s", highest=1024, **data):
    """Splines from the GW151226 envelopes, or of a constant size."""
    ifos, injection = make_data(**data)
    priors = make_priors(name)
    for ifo, envelope, kind in zip(
        ifos, ["H1", "L1", "H1"], ["data", "data", "template"], strict=False
    ):
        ifo.minimum_frequency, ifo.maximum_frequency = lowest, highest
        ifo.calibration_model = CubicSpline(f"recalib_{ifo.name}_", lowest, highest, nodes)
        span = (lowest, highest, nodes, ifo.name)
        if sigma:
            priors.update(CalibrationPriorDict.constant_uncertainty_spline(sigma, sigma, *span))
        else:
            path = str(data_folder() / f"calibration/GW151226_{envelope}_CalEnv.txt")
            priors.update(
                CalibrationPriorDict.from_envelope_file(path, *span, correction_type=kind)
            )
    return ifos, injection, priors


def share(ifos, injection, priors):
    """Near the peak, with calibration errors as large as their prior allows, and over the prior."""
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=priors)
    draws = prior_draws(priors, 60, injection["luminosity_distance"])
    points = [draw | injection for draw in draws[:30]] + draws[30:]
    points += near_peak(ours, priors, points[0], 15, steps=600)
    found = share_of_tolerance(ours, full_likelihood(ifos), points)
    print(f"share of the tolerance {found:.2f}")
    return found


@pytest.mark.parametrize("lowest", [20, 30])
@pytest.mark.parametrize(
    "data",
    [
        {},
        pytest.param({"name": "8s", "duration": 8, "chirp_mass": 9.7}, marks=pytest.mark.slow),
        pytest.param({"name": "high_mass", "chirp_mass": 70.0}, marks=pytest.mark.slow),
        BEHIND_THE_FENCE,
    ],
    ids=["4s", "8s", "high_mass", "fence"],
)
def test_the_gw151226_envelopes(lowest, data):
    assert share(*calibrated(lowest, **data)) <= 1


@pytest.mark.parametrize("highest", [1024, 448])
def test_ten_nodes_at_five_percent(highest):
    assert share(*calibrated(sigma=0.05, highest=highest)) <= 1


def test_twenty_nodes_at_twenty_percent_go_over_to_the_lattice(messages):
    assert share(*calibrated(nodes=20, sigma=0.2)) <= 1
    assert any("WARNING" in m and "Going over to the multiband lattice" in m for m in messages)


def curves_case(tmp_path, monkeypatch, lowest=20, **options):
    monkeypatch.chdir(tmp_path)
    ifos, injection, priors = calibrated(lowest, sigma=0.05, names=["H1", "L1"], snr=20)
    priors["geocent_time"] = bilby.core.prior.Uniform(TRIGGER + 0.011, TRIGGER + 0.015)
    options |= {"calibration_marginalization": True, "number_of_response_curves": 30}
    # The first writes the curves to files, and the second reads them.
    full = full_likelihood(ifos, priors=priors.copy(), **options | {"time_marginalization": False})
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=priors, **options)
    return ours, full, injection, priors


@pytest.mark.parametrize(("phase", "lowest"), [(False, 20), (True, 20), (True, 30)])
def test_marginalising_over_response_curves(tmp_path, monkeypatch, phase, lowest):
    ours, full, injection, priors = curves_case(
        tmp_path, monkeypatch, lowest, phase_marginalization=phase
    )
    draws = [{k: draw[k] for k in injection} for draw in prior_draws(priors, 15, 700.0)]
    points = [injection, injection | BEHIND_THE_FENCE, *draws]
    assert share_of_tolerance(ours, full, points) <= 1
    assert share_of_tolerance(ours, ours.full_likelihood(), points[:1]) <= 1
    assert priors["recalib_H1_phase_3"].is_fixed

    levels = full.get_calibration_log_likelihoods(parameters=dict(injection))
    many = injection | {"psi": np.full(300, injection["psi"])}
    drawn = ours.draw_marginalized_batch(many, np.random.default_rng(0))["recalib_index"]
    expected = np.exp(levels - logsumexp(levels))
    assert np.abs(np.bincount(drawn, minlength=30) / 300 - expected).max() < 0.1


@pytest.mark.parametrize("changes", [{}, BEHIND_THE_FENCE], ids=["roq", "fence"])
def test_response_curves_with_time(tmp_path, monkeypatch, changes):
    ours, full, injection, _ = curves_case(tmp_path, monkeypatch, time_marginalization=True)
    times = TRIGGER + 0.011 + (np.arange(100) + 0.5) * 4e-5
    point = injection | changes
    levels = [full.log_likelihood_ratio(point | {"geocent_time": time}) for time in times]
    assert ours.log_likelihood_ratio(point) == pytest.approx(logsumexp(levels, b=0.01), abs=0.02)
