"""The verdicts on an analysis: its signal, its prior, its data, its sampler and its likelihood."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from bilby.core.prior import Constraint
from bilby.core.result import Result

from bilby_roq_pv2.study.candidate.fit import Burst, Fit, network_snrs
from bilby_roq_pv2.study.candidate.plan import Plan

#: Gaussian noise gives a Bayes factor above x at most once in x times, whatever the prior.
_LOG_BAYES_FACTOR = 5.0
_LOUD_GLITCH = 8.0  # SNR; in Gaussian noise the loudest tile has 5 to 6.5
# The noise's power over its curve's. A curve that is too high, as beside lines, only wastes SNR.
_QUIETEST_OCTAVE, _QUIETEST, _NOISIEST, _NOISE_ERRORS = 1 / 3, 0.7, 1.4, 4.0
_STRIP = 0.03  # of a prior's range


class Check(NamedTuple):
    """One self-check, and a sentence or two on what it found."""

    name: str
    passed: bool
    finding: str


class _Edge(NamedTuple):
    """A posterior rests on an edge if over ``limit`` of it lies in the strip beside that edge."""

    words: str
    sides: tuple[str, ...]
    limit: float
    flag: str


# Mass ratio, spins and tides are often barely measured, and then reach their edges harmlessly.
_EDGES = {
    "chirp_mass": _Edge("chirp mass", ("lower", "upper"), 0.005, "--chirp-mass"),
    "luminosity_distance": _Edge("distance", ("lower", "upper"), 0.005, "--distance"),
    "mass_ratio": _Edge("mass ratio", ("lower",), 0.03, "--mass-ratio"),
    "a_1": _Edge("heavier body's spin", ("upper",), 0.09, "--maximum-spin"),
    "a_2": _Edge("lighter body's spin", ("upper",), 0.09, "--maximum-spin"),
    "chi_1": _Edge("heavier body's spin", ("lower", "upper"), 0.03, "--maximum-spin"),
    "chi_2": _Edge("lighter body's spin", ("lower", "upper"), 0.03, "--maximum-spin"),
    "lambda_1": _Edge("heavier body's Λ", ("upper",), 0.09, "--prior-file"),
    "lambda_2": _Edge("lighter body's Λ", ("upper",), 0.09, "--prior-file"),
}
_TIME = _Edge("time", ("lower", "upper"), 0.005, "--trigger-time")
_LOGARITHMIC = ("chirp_mass", "mass_ratio")
_EXTREME_SPIN = 0.99


def run_checks(result: Result, plan: Plan, fits: Mapping[str, Fit]) -> list[Check]:
    """The first is whether there is a signal."""
    checks = [signal(result, plan)]
    if checks[0].passed:  # otherwise the posterior is the prior, and rests on all its edges
        checks.append(prior_edges(result, plan))
    if plan.match is not None and plan.match.is_significant:
        checks.append(_agreement(result, plan.match.snr, list(fits)))
    bursts = {name: fit.loudest_burst() for name, fit in fits.items()}
    checks.append(glitches(bursts, fits))
    if clean := {name: fit for name, fit in fits.items() if bursts[name].snr <= _LOUD_GLITCH}:
        checks.append(noise(clean))  # a glitch would pass for a wrong curve
    return [*checks, _sampler(result), *_likelihood(result)]


def signal(result: Result, plan: Plan) -> Check:
    """The Bayes factor is charged for the chirp masses that the search let the prior drop."""
    found, charged = result.log_bayes_factor, result.log_bayes_factor + plan.log_share
    words = f"the log Bayes factor against Gaussian noise is {found:.1f}"
    words += f", or {charged:.1f} over all the chirp masses searched" * (plan.log_share < -0.05)
    if charged > _LOG_BAYES_FACTOR:
        return Check("signal", True, f"A signal stands out: {words}.")
    return Check(
        "signal",
        False,
        f"No signal was found: {words}, and a signal needs {_LOG_BAYES_FACTOR:g}. Check the "
        "trigger time. For a faint signal, give its --chirp-mass.",
    )


def prior_edges(result: Result, plan: Plan) -> Check:
    """Only the edges that are a matter of choice."""
    faults = []
    for name, edge in (_EDGES | {plan.analysis.time_name: _TIME}).items():
        prior = result.priors.get(name)
        if prior is None or isinstance(prior, Constraint) or prior.is_fixed:
            continue
        ends, values = np.array([prior.minimum, prior.maximum]), result.posterior[name].to_numpy()
        is_spin = name.startswith(("a_", "chi_"))
        if not np.isfinite(ends).all() or (is_spin and ends[1] >= _EXTREME_SPIN):
            continue
        for side in edge.sides:
            # A prior on distance spans decades, and is judged by ratios at its near end.
            is_log = name in _LOGARITHMIC or (name, side) == ("luminosity_distance", "lower")
            scale = np.log if is_log and ends[0] > 0 else np.asarray
            end = ends[int(side == "upper")]
            share = np.mean(np.abs(scale(values) - scale(end)) < _STRIP * np.ptp(scale(ends)))
            if share > edge.limit:
                flag = edge.flag if plan.match else "the prior file"
                faults.append(
                    f"The posterior rests on the {side} edge of the prior on the {edge.words}, "
                    f"{end:.14g}: {share:.1%} of it lies there. Move that edge with {flag}."
                )
    finding = " ".join(faults) or "The posterior rests on no edge of the prior that was a choice."
    return Check("prior edges", not faults, finding)


def _agreement(result: Result, searched: float, detectors: list[str]) -> Check:
    """The search fits each detector's amplitude and phase freely, which gains it a little."""
    found = float(network_snrs(result.posterior, detectors).max())
    words = f"The best sample has an SNR of {found:.1f}, and the search's best {searched:.1f}."
    passed = found**2 > 0.95 * searched**2 - 5 * len(detectors)
    cause = " The prior or the sampler misses the best fit, or the detectors saw different things."
    return Check("best fit", passed, words + cause * (not passed))


def glitches(bursts: Mapping[str, Burst], fits: Mapping[str, Fit]) -> Check:
    """What is left after the best fit is taken away."""
    faults = [
        f"{name} holds a loud glitch: SNR {burst.snr:.0f} near {burst.frequency:.0f} Hz, at GPS "
        f"time {burst.time:.2f} ({burst.time - fits[name].arrival:+.2f} s from the merger)."
        for name, burst in bursts.items()
        if burst.snr > _LOUD_GLITCH
    ]
    if faults:
        cure = "It can bias the posterior: subtract it, or leave the detector out with --detectors."
        return Check("glitches", False, " ".join([*faults, cure]))
    loudest = ", ".join(f"{burst.snr:.1f} in {name}" for name, burst in bursts.items())
    words = f"The loudest burst left after the best fit has an SNR of {loudest}"
    return Check("glitches", True, f"{words}; the limit is {_LOUD_GLITCH:g}.")


def noise(fits: Mapping[str, Fit]) -> Check:
    """Whether the curves describe the noise of the segment."""
    faults, all_levels = [], []
    for name, fit in fits.items():
        levels = fit.noise_levels()
        all_levels += [level for _, _, level, _ in levels]
        excesses = []
        for low, high, level, error in levels:
            quietest = _QUIETEST if (low, high) == fit.band else _QUIETEST_OCTAVE
            allowed = max(math.log(_NOISIEST if level > 1 else 1 / quietest), _NOISE_ERRORS * error)
            excesses.append(abs(math.log(level or 1e-300)) - allowed)
        if max(excesses) > 0:
            low, high, level, _ = levels[int(np.argmax(excesses))]
            faults.append(
                f"From {low:.0f} to {high:.0f} Hz, {name}'s noise has {level:.2g} times the power "
                "of its curve."
            )
    if faults:
        cure = "The intervals and SNRs are then wrong: give another curve, or narrow the band."
        return Check("noise", False, " ".join([*faults, cure]))
    return Check(
        "noise",
        True,
        f"Octave by octave, the noise of {', '.join(fits)} has {min(all_levels):.2f} to "
        f"{max(all_levels):.2f} times the power of its curve.",
    )


def _sampler(result: Result) -> Check:
    report = result.meta_data["smc_roq"]
    if report["handed_over"]:
        words = f"dynesty_roq ran, which does not check its own convergence: {report['reason']}."
        return Check("sampler", False, f"{words} Compare two values of --seed.")
    if not report["converged"]:
        return Check(
            "sampler", False, f"smc_roq has doubts: {report['doubts']}. Try another --seed."
        )
    return Check(
        "sampler",
        True,
        f"smc_roq reached {report['effective_samples']:,.0f} effective samples, and its two halves "
        f"agree to {report['divergence_of_halves']:.4f} bits.",
    )


def _likelihood(result: Result) -> list[Check]:
    """The likelihood's own checks against bilby's, before and after the run."""
    before = result.meta_data["likelihood"]["roq"]["start_up_check"]
    after = result.meta_data[result.sampler]["self_check"]
    return [
        Check(
            name,
            bool(found["share_of_tolerance"] <= 1),
            f"At {points}, ln L differs from bilby's with LAL's waveform by at most "
            f"{found['share_of_tolerance']:.0%} of the tolerance.",
        )
        for name, found, points in (
            ("ln L at the start", before, f"{before['points']} trial points"),
            ("ln L at the end", after, f"{after['samples']} posterior samples"),
        )
    ]
