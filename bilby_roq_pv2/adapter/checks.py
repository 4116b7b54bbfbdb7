"""Every run checks itself against bilby's ordinary likelihood with LAL's waveform.

The tolerance is |ΔlnL| ≤ 0.01 + 1e-4 (best lnL − lnL), for a network SNR up to 30. Comparisons are
of unmarginalised likelihoods: that is the stricter test, and it spares bilby's lookup table.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bilby_roq_pv2.adapter.best_fit import Samples, climb, take
from bilby_roq_pv2.adapter.evaluator import Evaluator
from bilby_roq_pv2.evaluation.response_curves import CURVE_INDEX
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.priors.conversion import convert_rows
from bilby_roq_pv2.priors.domain import binaries_of, draw_priors
from bilby_roq_pv2.waveform.model import COLUMNS, get_model
from bilby_roq_pv2.waveform.phenom_pv2.spectrum import SourceParameters

CERTIFIED_SNR = 30.0
_DRAWS = 3000
_NEAR_PEAK = 4
_FROM_PRIOR = 8
_CALIBRATION_DRAWS = 24  # the data hardly constrain it, and its error varies much between draws
_FAINTEST_SNR = 15.0  # prior draws are made at least this loud, or they could show no error
_BROKEN = 100  # times the tolerance
_MUCH_FALLBACK = 0.05


def tolerance(log_likelihood: Any, best: float) -> Any:
    """The largest ΔlnL that we accept."""
    return 0.01 + 1e-4 * np.maximum(best - log_likelihood, 0)


def _compare(evaluator: Evaluator, reference: Any, samples: Samples) -> tuple[Any, Any, Any]:
    """Our lnL, bilby's, and whether ours took the fallback."""
    ours = evaluator.examine(samples, marginalised=False)
    unused = {name: 0.0 for name in evaluator.problem.calibration_names if name not in samples}
    full = [
        reference.log_likelihood_ratio(unused | {name: samples[name][row] for name in samples})
        for row in range(len(ours.log_likelihood))
    ]
    return ours.log_likelihood, np.array(full), ours.outcomes["patch"] < 0


def _with_source(evaluator: Evaluator, samples: Samples) -> Samples:
    """With bilby's own source parameters in place of whatever they follow from."""
    names, rows = evaluator.table(samples)
    source = convert_rows(samples, evaluator.settings.conversion, SourceParameters._fields)
    return source | evaluator.others(dict(zip(names, rows.T, strict=True)))


def _products(evaluator: Evaluator, samples: Samples) -> tuple[Any, Any, Any]:
    """The network's (d|h) and (h|h), zero where there is no binary, and the patch."""
    found = evaluator.engine.examine(*evaluator.table(samples), marginalised=False)
    exists = np.isfinite(found.log_likelihood)
    sums = (np.where(exists, found.responses[k].sum(axis=1), 0) for k in ("d_inner_h", "h_inner_h"))
    return next(sums), next(sums), found.outcomes["patch"]


def _matched_snr(evaluator: Evaluator, samples: Samples) -> NDArray[np.float64]:
    d_inner_h, h_inner_h, _ = _products(evaluator, samples)
    return np.where(h_inner_h > 0, np.abs(d_inner_h) / np.sqrt(np.abs(h_inner_h) + 1e-300), -1)


def _at_snr(evaluator: Evaluator, samples: Samples, snr: Any) -> Samples:
    """Moved to the distance that gives this optimal SNR, and turned to the best phase."""
    d_inner_h, h_inner_h, _ = _products(evaluator, samples)
    moved = _with_source(evaluator, samples)
    moved["luminosity_distance"] = moved["luminosity_distance"] * np.sqrt(np.abs(h_inner_h)) / snr
    moved["phase"] = moved["phase"] - np.angle(d_inner_h) / 2
    return moved


def _injection(interferometers: Any, draws: Samples) -> Samples:
    """The draws, the first of them replaced by the injection as far as the data state one."""
    injection = interferometers[0].meta_data.get("parameters") or {}
    seeded = {name: np.array(values, float) for name, values in draws.items()}
    for name in seeded.keys() & injection.keys():
        seeded[name][0] = np.clip(injection[name], seeded[name].min(), seeded[name].max())
    return seeded


def _check_points(evaluator: Evaluator, draws: Samples) -> tuple[Samples, float]:
    """Points near the best fit, and prior draws from each patch and from the fallback."""
    fits = climb(draws, lambda samples: _matched_snr(evaluator, samples), seed=0)
    calibration = draws.keys() & evaluator.problem.calibration_names
    count = _NEAR_PEAK + _CALIBRATION_DRAWS * bool(calibration)
    fits = take(fits, np.resize(np.arange(_NEAR_PEAK) ** 2 * 3, count))
    for name in calibration:
        fits[name][_NEAR_PEAK:] = draws[name][:_CALIBRATION_DRAWS]
    snrs = np.maximum(_matched_snr(evaluator, fits), 1.0)
    _, h_inner_h, patches = _products(evaluator, draws)
    usable = np.flatnonzero(h_inner_h != 0)
    if not len(usable):
        raise ValueError(
            "No draw from the priors has a signal in the detectors' band. Check that masses are "
            "in solar masses, distances in Mpc, and spin magnitudes at most 1."
        )
    rows = np.union1d(
        usable[np.unique(patches[usable], return_index=True)[1]], usable[:_FROM_PRIOR]
    )
    near = _at_snr(evaluator, fits, snrs)
    far = _at_snr(evaluator, take(draws, rows), max(snrs[0], _FAINTEST_SNR))
    points = {name: np.concatenate([near[name], far[name]]) for name in near}
    if evaluator.curves is not None:
        points[CURVE_INDEX] = np.arange(len(points["psi"])) % len(evaluator.curves[0].values)
    return points, float(snrs[0])


def _excess(ours: Any, full: Any) -> tuple[float, float]:
    """The largest error as a multiple of the tolerance, and that error."""
    errors = np.nan_to_num(np.abs(ours - full), nan=np.inf)
    ratios = errors / tolerance(full, full.max())
    return float(ratios.max()), float(errors[ratios.argmax()])


def check_at_start(
    evaluator: Evaluator, reference: Any, priors: Mapping[str, Any]
) -> dict[str, Any]:
    """Compare near the best fit and on prior draws: warn of a small error, refuse a large one.

    ``evaluator`` and ``reference`` must both take bilby's own source parameters as they are.
    """
    draws = _injection(reference.interferometers, draw_priors(priors, _DRAWS, 0))
    _warn_of_long_signals(evaluator, draws, reference.interferometers.duration)
    share = float(np.mean(_products(evaluator, draws)[2] < 0))
    if share > _MUCH_FALLBACK:
        logger.warning(
            f"{share:.0%} of the prior is outside the basis or its time window, and will take the "
            "slower multiband sum, whose values are right. If you named a basis, basis=None may "
            "find one that covers more."
        )
    points, snr = _check_points(evaluator, draws)
    plain = evaluator.without_conversion()
    ours, full, _ = _compare(plain, reference, points)
    ratio, error = _excess(ours, full)
    # The worst of a few dozen calibration draws is about half the worst that a run will meet.
    if ratio > (0.5 if evaluator.problem.calibration_names else 1):
        _report(plain, reference, points, snr, ratio, error)
    near_peak = float(np.abs(ours - full)[:_NEAR_PEAK].max())
    logger.info(
        f"Start-up check against bilby's full likelihood with LAL, at {len(full)} points: ΔlnL is "
        f"{near_peak:.2g} near the best fit found (SNR {snr:.1f}), and at most {ratio:.2g} of the "
        "tolerance."
    )
    return {
        "points": len(full),
        "best_snr": snr,
        "error_near_peak": near_peak,
        "share_of_tolerance": ratio,
        "prior_fallback_share": share,
    }


def _report(
    evaluator: Evaluator, reference: Any, points: Samples, snr: float, ratio: float, error: float
) -> None:
    """Name the likely cause. Loudness and rough calibration are no fault of the basis."""
    calibration = {*evaluator.problem.calibration_names, CURVE_INDEX} & points.keys()
    bare_ratio = ratio
    if calibration:
        bare = {name: values for name, values in points.items() if name not in calibration}
        bare_ratio, _ = _excess(*_compare(evaluator, reference, bare)[:2])
    found = (
        f"The likelihood differs from bilby's full likelihood by {error:.3g} in lnL, "
        f"{ratio:.3g} times the tolerance"
    )
    basis = evaluator.problem.weights.basis_name
    if not bare_ratio <= _BROKEN * max(1, snr / CERTIFIED_SNR) ** 2:
        raise ValueError(
            f"{found}. The basis {basis!r} is damaged, or was made for another waveform, band or "
            "scale factor, or for narrower priors. Check its files, or use basis=None."
        )
    if calibration and bare_ratio <= 1:
        cause = "The calibration model is rougher than the basis allows for: use fewer spline nodes"
    elif snr > CERTIFIED_SNR:
        cause = f"The SNR is {snr:.0f}, and errors grow as its square: build a tighter basis"
    else:
        cause = f"The basis {basis!r} is not accurate enough here: use another"
    logger.warning(f"{found}. {cause}, or reweight the posterior to full_likelihood().")


def _warn_of_long_signals(evaluator: Evaluator, draws: Samples, duration: float) -> None:
    binaries = binaries_of(draws, evaluator.settings.conversion)
    binaries = binaries[np.isfinite(binaries[:, 0])]
    points = np.pad(binaries[:, :5], ((0, 0), (0, len(COLUMNS) - 5)))
    lowest = min(detector.band[0] for detector in evaluator.problem.detectors)
    lengths = -get_model().arrival_times(points, [lowest])[0]
    if np.any(lengths > duration):
        logger.warning(
            f"From {lowest:g} Hz, {np.mean(lengths > duration):.1%} of the prior's signals last "
            f"longer than the {duration:g} s segment (up to {lengths.max():.3g} s, precession "
            "included). They wrap around, exactly as in bilby. To avoid that, use a longer segment."
        )


def check_posterior(
    evaluator: Evaluator, reference: Any, posterior: Any, count: int
) -> dict[str, Any]:
    """Compare on evenly spaced samples, with their marginalised parameters drawn afresh."""
    names, rows = evaluator.table(posterior)
    if not len(rows) or count < 1:
        raise ValueError("There are no posterior samples to check.")
    chosen = np.unique(np.linspace(0, len(rows) - 1, count).astype(int))
    samples = dict(zip(names, rows[chosen].T, strict=True))
    plain = evaluator.without_conversion()
    samples = _with_source(plain, samples)
    samples |= plain.draw_marginalised(samples, np.random.default_rng(0))
    ours, full, fallback = _compare(plain, reference, samples)
    ratio, error = _excess(ours, full)
    weights = np.exp(full - ours - (full - ours).max())
    if ratio > 1:
        logger.warning(
            f"On the posterior, lnL differs from bilby's full likelihood by up to {error:.3g}, "
            f"{ratio:.3g} times the tolerance. Reweight the result to full_likelihood()."
        )
    return {
        "samples": len(full),
        "largest_error": float(np.abs(ours - full).max()),
        "share_of_tolerance": ratio,
        "fallback_share": float(fallback.mean()),
        "reweighting_efficiency": float(weights.sum() ** 2 / (weights**2).sum() / len(weights)),
    }
