"""Splitting domains into patches, while that makes a likelihood call clearly cheaper.

A patch can be cut into two that overlap in chirp mass (Smith et al. 2016, section III A), or be
given a smaller patch nested inside it, for near-equal masses or a slow primary spin. A pilot
greedy on random draws estimates each candidate's size, and the best move is taken until none pays.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from bilby_roq_pv2.builder.draws import Array, Region, binaries, chirp_mass_range
from bilby_roq_pv2.builder.greedy import TrainingSpace, greedy_rows
from bilby_roq_pv2.builder.grids import survey, training_grid
from bilby_roq_pv2.builder.runner import Arrays, Procedure, Step, Task
from bilby_roq_pv2.builder.settings import Settings
from bilby_roq_pv2.builder.training import FIT_WORK, first_threshold, patch_work
from bilby_roq_pv2.domain import Domain

# The cost of a compiled call, in linear nodes.
_FIXED_COST = 420
_QUADRATIC_COST = 0.67
# Every patch costs weights at start-up, so it must save this share of a call.
_SMALLEST_GAIN = 0.025
# The largest patch counts too: a posterior can lie wholly inside it.
_LARGEST_WEIGHT = 0.3
_PILOT_SHORTFALL = 1.15  # random draws miss the corners that training finds
_OVERLAP = 0.01  # of a patch's range in log chirp mass, on each side of a cut
_NEAR_EQUAL = 0.4
_SLOW_SPIN = 0.5


def pilot(region: Region, settings: Settings) -> Arrays:
    """Task: estimate the sizes of a region's linear and quadratic rules."""
    cycles = survey(region).cycles[-1]
    if cycles > settings.maximum_size:
        return {"sizes": np.array([cycles + 300, 300.0])}
    rng = np.random.default_rng((settings.seed, 0))
    grid = training_grid(region, np.empty(0), rng)
    points = region.points(region.draw_hard(rng, int(1.3 * cycles) + 1000))
    spaces = [TrainingSpace(region, grid, quadratic) for quadratic in (False, True)]
    sizes = [len(greedy_rows(space.vectors(points), first_threshold(settings))) for space in spaces]
    return {"sizes": _PILOT_SHORTFALL * np.array(sizes)}


def partition(regions: Sequence[Region], settings: Settings) -> Procedure[list[Region]]:
    """Patches that together hold the regions."""
    rng = np.random.default_rng((settings.seed, 0))
    sample = np.concatenate([binaries(r.domain, r.draw(rng, 2000, 0.0)) for r in regions])
    patches, costs = list(regions), dict[Region, float]()
    while len(patches) < settings.maximum_patches:
        options = [option for patch in patches for option in _options(patches, patch)]
        wide = [within(region, inner) for region in regions for inner in _nested(region.domain)]
        options += [[*patches, region] for region in wide if region not in patches]
        unknown = list(dict.fromkeys(r for o in (patches, *options) for r in o if r not in costs))
        tasks = [Task(pilot, (region, settings), FIT_WORK) for region in unknown]
        results = yield Step(tasks, "splitting", patch_work(settings, len(patches) + 1))
        for region, result in zip(unknown, results, strict=True):
            linear, quadratic = result["sizes"]
            # A patch that could not be built must be cut, whatever else would gain more.
            penalty = 10 if max(linear, quadratic) > settings.maximum_size else 1
            costs[region] = _FIXED_COST + penalty * (linear + _QUADRATIC_COST * quadratic)
        best = min(options, key=lambda option: _cost(option, costs, sample), default=patches)
        if _cost(best, costs, sample) > (1 - _SMALLEST_GAIN) * _cost(patches, costs, sample):
            break
        patches = best
    return patches


def _cost(patches: Sequence[Region], costs: dict[Region, float], sample: Array) -> float:
    each = [np.where(patch.domain.contains(sample), costs[patch], np.inf) for patch in patches]
    mean, largest = np.min(each, axis=0).mean(), max(costs[patch] for patch in patches)
    return float((1 - _LARGEST_WEIGHT) * mean + _LARGEST_WEIGHT * largest)


def _options(patches: list[Region], patch: Region) -> list[list[Region]]:
    """The lists of patches that one move on ``patch`` leads to."""
    index, domain = patches.index(patch), patch.domain
    moves = [[domain, inner] for inner in _nested(domain)]
    low, high = chirp_mass_range(domain)
    if high > low:
        middle, overlap = math.sqrt(low * high), (high / low) ** _OVERLAP
        ranges = (domain.chirp_mass[0], middle * overlap), (middle / overlap, domain.chirp_mass[1])
        moves.append([dataclasses.replace(domain, chirp_mass=half) for half in ranges])
    return [
        [*patches[:index], *(within(patch, new) for new in move), *patches[index + 1 :]]
        for move in moves
    ]


def _nested(domain: Domain) -> list[Domain]:
    nested = []
    if 1.3 * domain.mass_ratio[0] < _NEAR_EQUAL < domain.mass_ratio[1] / 1.3:
        nested.append(dataclasses.replace(domain, mass_ratio=(_NEAR_EQUAL, domain.mass_ratio[1])))
    if domain.maximum_spin[0] > 1.3 * _SLOW_SPIN:
        spins = _SLOW_SPIN, domain.maximum_spin[1]
        nested.append(dataclasses.replace(domain, maximum_spin=spins))
    return nested


def within(region: Region, domain: Domain) -> Region:
    """The region's band and waveform, on another domain."""
    return dataclasses.replace(region, domain=domain)


def retreats(domain: Domain, original: Domain) -> list[Domain]:
    """Smaller domains to try when one does not converge.

    The hard corner has very unequal masses and a fast primary spin. From the original domain one
    line of retreat gives up the first and one the second, so only the corner is lost.
    """
    (low, high), (heavier, lighter) = domain.mass_ratio, domain.maximum_spin
    smaller = []
    if domain.maximum_spin == original.maximum_spin and 2 * low < high:
        smaller.append(dataclasses.replace(domain, mass_ratio=(2 * low, high)))
    if domain.mass_ratio == original.mass_ratio and heavier > 0.3:
        smaller.append(dataclasses.replace(domain, maximum_spin=(0.7 * heavier, lighter)))
    return smaller
