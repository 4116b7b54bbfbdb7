"""The marginalised likelihood by brute force, from bilby's own signals and priors."""

import math
from collections.abc import Mapping

import numpy as np
from bilby.core.prior import Prior
from bilby.gw.likelihood import GravitationalWaveTransient
from scipy.interpolate import CubicSpline
from scipy.special import i0e, logsumexp

from bilby_roq_pv2.adapter.comparison import Comparison, row_of
from bilby_roq_pv2.compiler.memory import Complexes, Doubles
from bilby_roq_pv2.evaluation.problem import Problem
from bilby_roq_pv2.priors.conversion import Priors
from bilby_roq_pv2.tolerance import tolerance

_DISTANCES = 3000  # beside those of the prior's table
_FEWEST_TIMES = 4000
_KNOTS = 32
_TAIL = 1e-12
_DEPTH = 20.0


def marginal_error(found: Comparison, priors: Priors) -> tuple[float, float]:
    """At the best of the points: our marginalised lnL's error, and its share of the tolerance."""
    evaluator, problem = found.evaluator, found.evaluator.problem
    if problem.marginalise_curves or not (problem.distance_prior or problem.time_prior):
        return 0.0, 0.0
    point = row_of(found.points, int(found.full.argmax()))
    ours = evaluator.engine.examine(*evaluator.table(point)).log_likelihood[0]
    wanted = _brute_force(problem, found.reference, priors, point)
    error = float(np.nan_to_num(abs(ours - wanted), nan=np.inf))
    return error, error / tolerance(wanted, found.full.max())


def _brute_force(
    problem: Problem,
    reference: GravitationalWaveTransient,
    priors: Priors,
    point: Mapping[str, float],
) -> float:
    ifos, point = reference.interferometers, dict(point)
    time = point.get(problem.frame.time_name)
    strain = reference.waveform_generator.frequency_domain_strain(point)
    point |= reference.get_sky_frame_parameters(parameters=point)
    terms, power = np.zeros((2, len(ifos.frequency_array)), complex)
    for ifo in ifos:
        band, psd = ifo.frequency_mask, ifo.power_spectral_density_array
        signal = ifo.get_detector_response(strain, point)
        weighted = signal * np.divide(4 / ifos.duration, psd, np.zeros(len(psd)), where=band)
        np.add(terms, weighted * ifo.frequency_domain_strain.conj(), terms, where=band)
        np.add(power, weighted * signal.conj(), power, where=band)
    d_inner_h, log_weights, norm = terms.sum(keepdims=True), np.zeros(1), power.real.sum()
    if problem.time_prior and time is not None:
        start = problem.time_grid.origin + problem.time_prior.start
        span = problem.time_prior.end - problem.time_prior.start
        # Steps of half the width of the peak, for the louder of the template and the data.
        snr = max(math.sqrt(norm), abs(d_inner_h[0]) / math.sqrt(norm), 10)
        frequency = math.sqrt(power.real @ ifos.frequency_array**2 / norm)
        count = max(math.ceil(span * 4 * math.pi * frequency * snr), _FEWEST_TIMES)
        d_inner_h = _at_times(terms, ifos.duration, start - time, span / count, count)
        times = start + (np.arange(count) + 0.5) * span / count
        log_weights = _log_density(priors[problem.frame.time_name], times) + math.log(span / count)
    overlaps = np.abs(d_inner_h) if problem.marginalise_phase else d_inner_h.real
    if not problem.distance_prior:
        return float(logsumexp(_log_likelihood(problem, overlaps, norm) + log_weights))

    def over_distance(values: Doubles) -> Doubles:
        prior = priors["luminosity_distance"]
        return _over_distance(problem, prior, values, norm, point["luminosity_distance"])

    if len(overlaps) == 1:
        return float(over_distance(overlaps)[0])
    for _ in range(2):  # roughly, and then for the times that matter
        knots = np.linspace(overlaps.min(), overlaps.max() + 1e-9, _KNOTS)
        levels = CubicSpline(knots, over_distance(knots))(overlaps) + log_weights
        matters = levels > levels.max() - _DEPTH
        overlaps, log_weights = overlaps[matters], log_weights[matters]
    return float(logsumexp(levels))


def _at_times(
    terms: Complexes, duration: float, start: float, step: float, count: int
) -> Complexes:
    """(d|h) for a signal that is later by the middle of each step."""
    from scipy.signal import czt  # slow to import, and needed only here

    shifted = terms * np.exp(-2j * np.pi * np.arange(len(terms)) / duration * (start + step / 2))
    return czt(shifted, count, np.exp(-2j * np.pi * step / duration))


def _log_density(prior: Prior, values: Doubles) -> Doubles:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(np.nan_to_num(np.asarray(prior.prob(values), float), posinf=0.0))


def _log_likelihood(problem: Problem, overlap: Doubles, norm: Doubles | float) -> Doubles:
    return overlap - norm / 2 + (np.log(i0e(overlap)) if problem.marginalise_phase else 0.0)


def _over_distance(
    problem: Problem, prior: Prior, overlaps: Doubles, norm: float, distance: float
) -> Doubles:
    assert problem.distance_prior is not None
    table = problem.distance_prior.distances
    # The prior's own range, so that a table that misses some of it shows.
    ends = np.r_[table[[0, -1]], prior.rescale(np.array([_TAIL, 1 - _TAIL]))]
    nearest, farthest = max(ends.min(), 1e-6 * ends.max()), ends.max()
    near_peak = (distance * np.geomspace(0.8, 1.25, _DISTANCES)).clip(nearest, farthest)
    edges = np.unique(np.r_[table, np.geomspace(nearest, farthest, _DISTANCES), near_peak])
    middles = (edges[1:] + edges[:-1]) / 2
    levels = _log_likelihood(
        problem, np.outer(overlaps, distance / middles), norm * (distance / middles) ** 2
    )
    return logsumexp(levels + _log_density(prior, middles) + np.log(np.diff(edges)), axis=1)
