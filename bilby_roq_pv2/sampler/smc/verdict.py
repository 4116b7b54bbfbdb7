"""What the chains at the posterior have found, and what is doubtful about it."""

import math
from typing import NamedTuple

import numpy as np

from bilby_roq_pv2.priors.transform import Floats
from bilby_roq_pv2.sampler.smc import diagnostics
from bilby_roq_pv2.sampler.smc.state import State

_SAMPLES_FOR_EACH_EFFECTIVE = 2
_LONGEST = 20  # chains grow to so many times the length of their first round
#: The largest differences in ln Z: between the halves, from the path's, below an earlier attempt's.
_HALVES, _PATH, _ATTEMPTS = 0.15, 2.0, 0.3
#: A rise in ln Z at the posterior counts if it is over both: this much, and so many errors.
_RISE, _RISE_IN_ERRORS = 0.03, 2.0
_MOST_RISES = 8
#: Each mode that is recovered can begin the posterior again, so the search ends at this number.
MOST_MODES = 8


class Verdict(NamedTuple):
    """The result so far. Its evidence is before the constraints renormalise the prior."""

    samples: Floats  # rows of the chart's cube, then ln L
    effective_samples: float
    log_evidence: float
    log_evidence_error: float
    divergence: float  # between the halves, in bits
    doubts: list[str]
    has_clones: bool  # many chains sit where their proposal does not reach
    is_rising: bool  # the chains are still spreading, so their states so far are to be dropped
    is_final: bool  # longer chains are not needed, or are not going to help


def judge(state: State, goal: int) -> Verdict | None:
    """``None`` until there are samples of the posterior. ``goal`` is in effective samples."""
    if not state.turns:
        return None
    states = state.population.reshape(-1, *state.population.shape[2:])
    count = min(math.ceil(_SAMPLES_FOR_EACH_EFFECTIVE * goal / len(states)), states.shape[1])
    samples = states[:, states.shape[1] - 1 - np.arange(count) * states.shape[1] // count]
    ranks = diagnostics.ranks_of(samples)
    size, apart = diagnostics.effective_samples(ranks), diagnostics.divergence_of_halves(ranks)
    log_evidence, gap, error = _evidence(state)
    allowed = diagnostics.allowed_divergence(len(ranks), size)
    shortfalls = _those_that_hold(
        (f"there are only {size:.0f} effective samples", size < goal),
        (
            f"the two halves of the chains differ by {apart:.4f} bits",
            apart > allowed,
        ),
        (f"ln Z differs by {gap:.2f} between the two halves of the chains", not gap <= _HALVES),
    )
    rise, faults = _rise(state), _faults(state, log_evidence)
    is_rising = rise > 0 and state.rises < _MOST_RISES
    faults += _those_that_hold((f"ln Z still rose by {rise:.2f}", rise > 0 and not is_rising))
    is_final = not is_rising and (not shortfalls or _is_hopeless(state, size, goal))
    is_final |= bool(faults and not state.failures)  # another attempt follows in any case
    has_clones = apart > 1.5 * allowed
    rows = samples.reshape(-1, samples.shape[2])
    return Verdict(
        rows, size, log_evidence, error, apart, shortfalls + faults, has_clones, is_rising, is_final
    )


def _is_hopeless(state: State, size: float, goal: int) -> bool:
    """Whether the chains are too long already, or gain effective samples far too slowly."""
    chains, length = 2 * state.population.shape[1], state.population.shape[2]
    longest = _LONGEST * first_length(state, goal)
    needed = length * (goal - chains) / max(size - chains, 1)
    return length >= longest or (len(state.turns) >= 3 and needed > 3 * longest)


def first_length(state: State, goal: int) -> int:
    """The states a chain that are enough if the chains mix well."""
    return math.ceil(2 * goal / state.population.shape[1])


def _evidence(state: State) -> tuple[float, float, float]:
    """ln Z, the difference between the halves' estimates, and the error."""
    turns = np.array(state.turns)
    weights = turns[:, 0] / turns[:, 0].sum()
    halves, variance = weights @ turns[:, [1, 3]], np.sum(weights**2 @ turns[:, [2, 4]])
    gap = float(np.ptp(halves))
    return float(halves.mean() - state.log_support), gap, max(math.sqrt(variance), gap) / 2


def _rise(state: State) -> float:
    """How far ln Z has risen since the kept rounds began, or 0 if chance explains it.

    Bridge sampling finds the mass that the chains have reached. It rises while they creep along a
    thin ridge or into a narrow mode, which both halves do alike, and no other check sees.
    """
    if not state.unkept_turn:
        return 0.0
    before, after = np.array([state.unkept_turn, state.turns[-1]])
    rise, error = np.mean((after - before)[[1, 3]]), math.sqrt(np.sum((after + before)[[2, 4]])) / 2
    return float(rise) if rise > max(_RISE, _RISE_IN_ERRORS * error) else 0.0


def _faults(state: State, log_evidence: float) -> list[str]:
    """Signs that the chains lost a mode on the way, which longer chains would not find again."""
    astray = abs(log_evidence - state.log_allowed_share - state.path_log_evidence)
    lost, modes = max(state.failures, default=-math.inf) - log_evidence, state.recovered_modes
    return _those_that_hold(
        (f"ln Z differs by {astray:.1f} from its estimate along the path", not astray <= _PATH),
        (f"ln Z was higher by {lost:.2f} at the first attempt", lost > _ATTEMPTS),
        ("the chains were still climbing when the path was cut short", state.is_cut_short),
        (f"the chains had lost {modes} modes, and may lack more", modes >= MOST_MODES),
    )


def _those_that_hold(*findings: tuple[str, bool]) -> list[str]:
    return [text for text, holds in findings if holds]
