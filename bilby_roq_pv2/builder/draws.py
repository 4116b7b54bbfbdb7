"""Draws from a domain (Smith et al. 2016, section III C).

A draw is a point of a unit cube, mapped to masses, physical spins, orientation and a calibration
ripple. The map sends everything past an edge of the domain onto that edge, the fence included. So
boundary-heavy draws are draws with coordinates at 0 or 1, and a hill-climb needs no constraints.
"""

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from bilby_roq_pv2.compiler.jit import kernel
from bilby_roq_pv2.domain import FENCE_MARGIN, MAXIMUM_LAMBDA, Domain, clearance, slow_chi_p
from bilby_roq_pv2.parameters import (
    SOLAR_MASS_SECONDS,
    mass_ratio_of,
    precessing_spin,
    primary_per_chirp_mass,
    symmetric_mass_ratio,
    total_per_chirp_mass,
)
from bilby_roq_pv2.waveform.approximants import DEFAULT_APPROXIMANT, get_model
from bilby_roq_pv2.waveform.model import COLUMNS, WaveformModel

Array = NDArray[np.float64]

#: The cube's coordinates.
MASS, RATIO, SPIN_1, TILT_1, SPIN_2, TILT_2, THETA, ALPHA, PSI, RIPPLE, RATE, PHASE = range(12)
DIMENSIONS = PHASE + 1
#: For a model whose points have more columns, the cube has these too.
AZIMUTH, ORBIT, TIDE_1, TIDE_2, VERSION = range(12, 17)

# A 10-node cubic spline at 5-10% has waves in ln f of about this amplitude up to its Nyquist rate.
# Beyond that rate they fall as its fourth power, since the third derivative jumps at the nodes.
_RIPPLE_AMPLITUDE = 0.15
_RIPPLE_KNEE = 7.0
_RIPPLE_HIGHEST_RATE = 25.0
_RIPPLE_SHARE = 0.25
_FENCE_GAP = 1e-9
_TILTS_TRIED = 64
# No mode takes its angles above this v. A spin that is tilted by more than this has no spike.
_HIGHEST_VELOCITY, _SPIKE_TILT = 1.25, 0.02
# Reference frequencies over the band's lowest. They stay below an M f that is about the merger's.
_REFERENCE_FACTORS, _HIGHEST_REFERENCE = (0.5, 1.0, 1.0, 5.0), 0.1


@dataclasses.dataclass(frozen=True)
class Region:
    """What one patch must hold: a domain, a band (Hz), a waveform, and perhaps ripples."""

    domain: Domain
    minimum_frequency: float
    maximum_frequency: float
    waveform: str = DEFAULT_APPROXIMANT
    calibration: bool = True

    @property
    def model(self) -> WaveformModel:
        return get_model(self.waveform)

    @property
    def dimensions(self) -> int:
        """Of the cube."""
        return DIMENSIONS if self.model.columns == COLUMNS else VERSION + 1

    def draw(self, rng: np.random.Generator, count: int, boundary_share: float = 0.5) -> Array:
        """Cube points. That share is boundary-heavy; the rest are spread as a prior's draws are."""
        cube = rng.random((count, self.dimensions))
        cube[:, RIPPLE] = np.sqrt(cube[:, RIPPLE]) * (rng.random(count) < _RIPPLE_SHARE)
        heavy = cube[: round(count * boundary_share)]
        edged = heavy[:, : THETA + 1]
        # A third of the coordinates land on an edge: extreme masses, zero and aligned spins.
        edged[:] = np.clip(0.5 - 0.577 * np.cos(np.pi * edged), 0, 1)
        pure = rng.random(len(heavy)) < 0.3
        heavy[pure, PSI] = np.round(heavy[pure, PSI] * 4) / 4
        heavy[rng.random(len(heavy)) < 0.1, THETA] = 0.5
        heavy[:, TIDE_1:] = np.clip(1.3 * heavy[:, TIDE_1:] - 0.15, 0, 1)
        return cube

    def draw_hard(self, rng: np.random.Generator, count: int) -> Array:
        """Cube points in the corners that need most nodes, and that even `draw` seldom reaches.

        With the most unequal masses and the fastest primary spin, the precession is strong, the
        ringdown narrow and the fence near. With everything extreme at once, a signal arrives
        earlier or later than any other.
        """
        cube = rng.permutation(self.draw(rng, count, boundary_share=1.0))
        _, unequal, extreme = np.array_split(cube, 3)
        unequal[:, RATIO], unequal[:, SPIN_1] = 0, 1
        edges = [MASS, RATIO, TILT_2]
        extreme[:, edges] = rng.random((len(extreme), len(edges))) < (0.4, 0.3, 0.5)
        extreme[:, [SPIN_1, SPIN_2]] = 1
        extreme[::2, RIPPLE] = 1
        extreme[::4, RATE] = np.round(extreme[::4, RATE])
        if self.domain.fence == "winding":
            self._tilt_to_the_fences_tip(extreme[: len(extreme) // 2], rng)
        if self.model.has_tides:
            # With weak tides the merger is in band, where an edge-on cross polarisation is hardest.
            faint = cube[: count // 6]
            faint[:, [TIDE_1, TIDE_2]] *= 0.3
            faint[:, THETA], faint[:, PSI] = rng.normal(0.5, 0.01, len(faint)), 0.25
        return cube

    def _tilt_to_the_fences_tip(self, cube: Array, rng: np.random.Generator) -> None:
        """The fence on winding leaves a thin sliver, at whose tip χp is largest of all."""
        cube[:, RATIO] = 0
        tries = np.repeat(cube, _TILTS_TRIED, axis=0)
        tries[:, TILT_1] = rng.random(len(tries))
        chi_p = binaries(self.domain, tries)[:, 4].reshape(len(cube), _TILTS_TRIED)
        cube[:] = tries[_TILTS_TRIED * np.arange(len(cube)) + chi_p.argmax(axis=1)]

    def points(self, cube: Array) -> Array:
        """The waveform's parameters (`WaveformModel.columns`) at cube points."""
        model, cube = self.model, cube.reshape(-1, self.dimensions)
        rows = binaries(self.domain, cube, self.domain.is_checked and model.is_precessing)
        chirp_mass, mass_ratio, chi_1, chi_2, chi_p, a_1, a_2 = rows.T
        rate = (2 * cube[:, RATE] - 1) * _RIPPLE_HIGHEST_RATE
        fall = np.square(np.square(_RIPPLE_KNEE / np.maximum(np.abs(rate), _RIPPLE_KNEE)))
        columns = {
            "chirp_mass": chirp_mass,
            "mass_ratio": mass_ratio,
            "chi_1": chi_1,
            "chi_2": chi_2,
            "chi_p": chi_p * model.is_precessing,
            "theta_j": np.arccos(2 * cube[:, THETA] - 1),
            "alpha_0": 2 * np.pi * cube[:, ALPHA],
            "psi": np.pi * cube[:, PSI],
            "ripple_amplitude": self.calibration * _RIPPLE_AMPLITUDE * fall * cube[:, RIPPLE],
            "ripple_rate": rate,
            "ripple_phase": 2 * np.pi * cube[:, PHASE],
        }
        if self.dimensions > DIMENSIONS:
            seconds = chirp_mass * total_per_chirp_mass(mass_ratio) * SOLAR_MASS_SECONDS
            columns |= {
                "in_plane_1": np.sqrt(np.maximum(a_1**2 - chi_1**2, 0)),
                "in_plane_2": np.sqrt(np.maximum(a_2**2 - chi_2**2, 0)),
                "phi_12": 2 * np.pi * cube[:, AZIMUTH],
                "phase": 2 * np.pi * cube[:, ORBIT],
                # The waveform changes fastest at small Λ.
                "lambda_1": model.has_tides * MAXIMUM_LAMBDA * cube[:, TIDE_1] ** 3,
                "lambda_2": model.has_tides * MAXIMUM_LAMBDA * cube[:, TIDE_2] ** 3,
                "version": 1.0 + (cube[:, VERSION] > 0.5),
                "reference": self._reference(seconds, cube[:, VERSION]),
            }
        return np.column_stack([columns[name] for name in model.columns])

    def _reference(self, seconds: Array, place: Array) -> Array:
        """The reference M f. The MSA angles depend on it, so a fitted patch is trained on many."""
        lowest = seconds * self.minimum_frequency
        if not self.domain.is_checked:
            return lowest
        factor = np.exp(np.interp(place, (0, 0.15, 0.55, 1), np.log(_REFERENCE_FACTORS)))
        return np.minimum(lowest * factor, np.maximum(lowest, _HIGHEST_REFERENCE))


def joined(*cubes: Array) -> Array:
    """The rows of them all. One with no rows need not know how many coordinates there are."""
    return np.concatenate([cube for cube in cubes if len(cube)] or cubes[:1])


def relatives(cube: Array, rng: np.random.Generator, count: int) -> Array:
    """Cube points with about the mass ratios and spins of the given ones, and the rest drawn anew.

    A feature of the waveform moves through the band with the mass, so one hard point means many.
    """
    drawn = cube[rng.integers(len(cube), size=count)]
    steps = 10 ** rng.uniform(-2.5, -1, (count, 1)) * rng.standard_normal(drawn.shape)
    drawn += steps * (rng.random(drawn.shape) < 0.4)
    anew = rng.random(drawn.shape) < 0.5
    anew[:, RATIO : TILT_2 + 1] = False
    return np.where(anew, rng.uniform(-0.05, 1.05, drawn.shape), drawn).clip(0, 1)


def binaries(domain: Domain, cube: Array, avoids_spikes: bool = False) -> Array:
    """The rows of `domain.Binary` at cube points."""
    low, high = chirp_mass_range(domain)
    chirp_mass = np.clip(low * (high / low) ** cube[:, MASS], low, high)
    smallest = _smallest_mass_ratio(domain, chirp_mass)
    mass_ratio = smallest + (domain.mass_ratio[1] - smallest) * cube[:, RATIO]
    cap = domain.maximum_spin_component
    chi_1, across_1 = _spin(domain.maximum_spin[0], cube[:, SPIN_1], cube[:, TILT_1], cap)
    chi_2, across_2 = _spin(domain.maximum_spin[1], cube[:, SPIN_2], cube[:, TILT_2], cap)
    chi_1 = np.maximum(chi_1, _lowest_chi_1(domain, mass_ratio, chi_2))
    room = np.sqrt(np.maximum(domain.maximum_spin[0] ** 2 - chi_1**2, 0))
    across_1 = np.minimum(across_1, room)
    chi_p = precessing_spin(mass_ratio, across_1, across_2)
    if domain.fence == "winding":
        slow = slow_chi_p(mass_ratio, chi_1, chi_2, chi_p, np.minimum(room, cap))
        shrink = np.divide(slow, chi_p, out=np.ones_like(slow), where=slow < chi_p)
        across_1 = np.where(slow > chi_p, slow, across_1 * shrink)
        across_2, chi_p = across_2 * shrink, slow
    if avoids_spikes:
        chi_1 = _without_spike(mass_ratio, chi_1, chi_2, chi_p)
    magnitudes = np.hypot(chi_1, across_1), np.hypot(chi_2, across_2)
    return np.column_stack([chirp_mass, mass_ratio, chi_1, chi_2, chi_p, *magnitudes])


def _without_spike(mass_ratio: Array, chi_1: Array, chi_2: Array, chi_p: Array) -> Array:
    """χ1, raised where nearly aligned spins would cancel the Newtonian L = η / v in the band.

    The MSA angles are rounding noise there, over a hundredth of a hertz. No rule should follow
    that, but a climb would put it on a frequency of its grid and report it as an error.
    """
    lighter = chi_2 * mass_ratio * mass_ratio
    edge = -mass_ratio / _HIGHEST_VELOCITY - lighter
    is_spiky = (chi_p < -_SPIKE_TILT * (chi_1 + lighter)) & (chi_1 < edge)
    return np.where(is_spiky, edge + _FENCE_GAP, chi_1)


def _spin(largest: float, size: Array, tilt: Array, cap: float) -> tuple[Array, Array]:
    """A spin's parts along and across the orbital angular momentum."""
    cosine = 2 * tilt - 1
    along, across = largest * size * cosine, largest * size * np.sqrt(1 - cosine**2)
    return np.clip(along, -cap, cap), np.minimum(across, cap)


def _lowest_chi_1(domain: Domain, mass_ratio: Array, chi_2: Array) -> Array:
    if domain.fence in ("fence", "winding"):
        return _fence_chi_1(mass_ratio, chi_2) + _FENCE_GAP
    if domain.fence == "wedge":
        return 0.4 - 7 * symmetric_mass_ratio(mass_ratio) + _FENCE_GAP
    return np.full_like(mass_ratio, -1.0)


@kernel
def _fence_chi_1(mass_ratio: Array, chi_2: Array) -> Array:
    """Where the clearance, which is linear in χ1, meets the fence."""
    chi_1 = np.empty_like(mass_ratio)
    for index in range(len(chi_1)):
        at_zero = clearance(mass_ratio[index], 0.0, chi_2[index])
        slope = clearance(mass_ratio[index], 1.0, chi_2[index]) - at_zero
        chi_1[index] = (FENCE_MARGIN - at_zero) / slope
    return chi_1


def _lowest_mass_ratio(domain: Domain) -> float:
    """The domain's own, unless the wedge takes every allowed spin there."""
    eta = (0.4 - min(domain.maximum_spin[0], domain.maximum_spin_component) + 2 * _FENCE_GAP) / 7
    if domain.fence != "wedge" or eta <= 0:
        return domain.mass_ratio[0]
    return max(domain.mass_ratio[0], mass_ratio_of(eta))


def chirp_mass_range(domain: Domain) -> tuple[float, float]:
    """The chirp masses that the limits on component masses leave. Refuses an empty domain."""
    ratio = domain.mass_ratio[1]
    heavier = primary_per_chirp_mass(ratio)
    lightest, heaviest = domain.component_mass
    low = max(domain.chirp_mass[0], lightest / (ratio * heavier))
    high = min(domain.chirp_mass[1], heaviest / heavier)
    if low > high * (1 + 1e-12):
        raise ValueError(
            f"The domain is empty: no binary with chirp_mass in {domain.chirp_mass} and "
            f"mass_ratio in {domain.mass_ratio} has both masses in {domain.component_mass}. "
            "Widen one of these ranges."
        )
    if _lowest_mass_ratio(domain) > ratio:
        raise ValueError(
            f"The domain is empty: the wedge takes all of mass_ratio up to {ratio:g} with spins "
            f"to {domain.maximum_spin[0]:g}. Use fence='fence'."
        )
    return min(low, high), high


def _smallest_mass_ratio(domain: Domain, chirp_mass: Array) -> Array:
    """At each chirp mass, the most unequal binary whose two masses are within the limits."""
    lowest, highest = _lowest_mass_ratio(domain), domain.mass_ratio[1]
    lightest, heaviest = domain.component_mass
    # A body of mass m has a companion x m, with x³ = (chirp_mass / m)⁵ (1 + x).
    smallest = np.full_like(chirp_mass, lowest)
    if lightest > lowest * primary_per_chirp_mass(lowest) * chirp_mass.min(initial=math.inf):
        smallest = np.maximum(smallest, 1 / _companion((chirp_mass / lightest) ** 5))
    if heaviest < primary_per_chirp_mass(lowest) * chirp_mass.max(initial=0.0):
        smallest = np.maximum(smallest, _companion((chirp_mass / heaviest) ** 5))
    return np.minimum(smallest, highest)


def _companion(k: Array) -> Array:
    """The positive root of x³ = k (1 + x), by Newton's method from above."""
    x = np.sqrt(k) + np.cbrt(k)
    for _ in range(7):
        x = (2 * x * x * x + k) / (3 * x * x - k)
    return x
