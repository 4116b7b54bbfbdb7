"""The greedy feature detector (Smith et al. 2016, appendix A).

Where a waveform is smooth, a few greedy points serve a wide region. Where it has a kink, the late
greedy points and the largest errors pile up. The paper found such clusters by eye. Here a scan
tries every straight cut in every plane of two parameters, and keeps the one whose side holds the
most suspects beyond its share of random draws (Kulldorff's likelihood ratio). Scanning again
inside a cluster, along each other parameter, finds its cores; scanning outside it finds the next.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import rel_entr

from bilby_roq_pv2.basis.recipe import Basis
from bilby_roq_pv2.builder.draws import Region
from bilby_roq_pv2.parameters import lambda_tildes, symmetric_mass_ratio
from bilby_roq_pv2.waveform.approximants import get_model
from bilby_roq_pv2.waveform.model import COLUMNS, TIDES

__all__ = ["Cut", "Feature", "find_features"]

Array = NDArray[np.float64]
#: A model's `WaveformModel.columns`.
Columns = tuple[str, ...]

#: The parameters that are scanned. A cut bounds the later of its two by the earlier.
AXES = ("chirp_mass", "eta", "chi_2", "chi_1", "chi_p", "sin_theta_j", "log10_lambda_tilde")

_REFERENCE_DRAWS = 12_000
_ANGLES = 24
# The scan makes about a million trials, so chance alone reaches a log likelihood ratio near 12.
_LEAST_SCORE = 25.0
_LEAST_EXCESS = 3.0
_SLOPE_GAIN = 1.1  # how much better a sloping cut must be than one on a single parameter
_MOST_CLUSTERS = 3
_LEAST_SHARE = 0.1  # of all suspects, that a cluster holds


@dataclasses.dataclass(frozen=True)
class Cut:
    """The side of a line where ``axis`` is below (or above) intercept + slope × ``other``."""

    axis: str
    is_below: bool
    intercept: float
    other: str | None = None
    slope: float = 0.0
    columns: Columns = dataclasses.field(default=COLUMNS, repr=False)  # of the points

    def contains(self, points: Array) -> NDArray[np.bool_]:
        values = coordinates(points, self.columns)
        line = self.intercept + (self.slope * values[self.other] if self.other else 0.0)
        return values[self.axis] <= line if self.is_below else values[self.axis] >= line

    def __str__(self) -> str:
        text = f"{self.axis} {'<' if self.is_below else '>'} {self.intercept:.3g}"
        sign = "-" if self.slope < 0 else "+"
        return f"{text} {sign} {abs(self.slope):.3g} {self.other}" if self.other else text


@dataclasses.dataclass(frozen=True, eq=False)
class Feature:
    """A region in which suspects crowd: all of its cuts hold there."""

    cuts: tuple[Cut, ...]
    points: Array  # the suspects in it, with the model's columns
    suspect_share: float
    draw_share: float  # of the builder's draws, which favour the domain's edges as greedy points do

    def contains(self, points: Array) -> NDArray[np.bool_]:
        return np.logical_and.reduce([cut.contains(points) for cut in self.cuts])

    def __str__(self) -> str:
        return " and ".join(map(str, self.cuts))


def coordinates(points: Array, columns: Columns = COLUMNS) -> dict[str, Array]:
    """Each of `AXES`, and the waveform's own columns, for some points. Λ̃ counts as at least 1."""
    values = dict(zip(columns, points.T, strict=False))
    q = values["mass_ratio"]
    tilde, _ = lambda_tildes(q, *(values.get(name, 0.0) for name in TIDES))
    return values | {
        "eta": symmetric_mass_ratio(q),
        "sin_theta_j": np.abs(np.sin(values["theta_j"])),
        "log10_lambda_tilde": np.log10(np.maximum(tilde, 1)),
    }


def spin_angle(points: Array) -> Array:
    """The paper's κ, in degrees: between L and the total spin, with χp on the heavier body."""
    values = coordinates(points)
    along = values["chi_1"] + values["chi_2"] * values["mass_ratio"] ** 2
    return np.degrees(np.arctan2(np.abs(values["chi_p"]), along))


def worst_points(basis: Basis) -> list[Array]:
    """For each patch, where validation found the largest errors."""
    width = basis.patches[0].linear.points.shape[1]
    entries = basis.certificate.get("patches") or [{}] * len(basis.patches)
    return [np.reshape(entry.get("worst_points", ()), (-1, width)) for entry in entries]


def suspects(basis: Basis) -> list[Array]:
    """For each patch, the worst errors and the later half of the greedy points.

    The early points only outline the domain, as they would for any smooth model.
    """
    late = [
        [rule.points[len(rule.points) // 2 :] for rule in (patch.linear, patch.quadratic)]
        for patch in basis.patches
    ]
    return [np.vstack([*x, worst]) for x, worst in zip(late, worst_points(basis), strict=True)]


def find_features(basis: Basis) -> list[Feature]:
    """The clusters of a basis, the strongest first, each followed by its cores, densest first."""
    groups = suspects(basis)
    marked, rng = np.vstack(groups), np.random.default_rng(0)
    draws = []
    for patch, group in zip(basis.patches, groups, strict=True):
        region = Region(
            patch.domain, patch.minimum_frequency, patch.maximum_frequency, basis.waveform
        )
        count = _REFERENCE_DRAWS * len(group) // len(marked)
        draws.append(region.points(region.draw(rng, count)))
    reference = np.vstack(draws)
    # Many draws have exactly aligned spins. They do not precess at all, and would hide whatever
    # lies just beside them.
    precesses = [coordinates(points)["chi_p"] > 0 for points in (marked, reference)]
    if precesses[1].any():
        marked, reference = marked[precesses[0]], reference[precesses[1]]
    return list(scan(marked, reference, get_model(basis.waveform).columns))


def scan(marked: Array, reference: Array, columns: Columns = COLUMNS) -> Iterator[Feature]:
    """Where ``marked`` points are denser than ``reference`` points."""
    marked_count, reference_count = len(marked), len(reference)

    def feature(cuts: Sequence[Cut], points: Array, draws: Array) -> Feature:
        return Feature(
            tuple(cuts), points, len(points) / marked_count, len(draws) / reference_count
        )

    for _ in range(_MOST_CLUSTERS):
        cut = _best_cut(marked, reference, columns)
        if cut is None:
            return
        points, draws = marked[cut.contains(marked)], reference[cut.contains(reference)]
        cluster = feature([cut], points, draws)
        if cluster.suspect_share < max(_LEAST_SHARE, 2 * cluster.draw_share):
            return
        yield cluster
        cuts = (
            _best_cut(points, draws, columns, [x]) for x in AXES if x not in (cut.axis, cut.other)
        )
        cores = [
            feature([cut, core], points[core.contains(points)], draws[core.contains(draws)])
            for core in cuts
            if core is not None
        ]
        yield from sorted(cores, key=lambda core: core.draw_share / core.suspect_share)
        marked, reference = marked[~cut.contains(marked)], reference[~cut.contains(reference)]


def _best_cut(
    marked: Array, reference: Array, columns: Columns, axes: Sequence[str] = AXES
) -> Cut | None:
    if not len(marked) or not len(reference):
        return None
    values = coordinates(np.vstack([marked, reference]), columns)
    axes = [axis for axis in axes if np.ptp(values[axis]) > 1e-9]
    lines: list[tuple[str, str | None, float]] = [(axis, None, 0.0) for axis in axes]
    for across, axis in itertools.combinations(axes, 2):
        aspect = np.ptp(values[axis]) / np.ptp(values[across])
        angles = np.linspace(-np.pi / 2, np.pi / 2, _ANGLES + 2)[1:-1]
        lines += [(axis, across, float(aspect * np.tan(angle))) for angle in angles]
    best, best_score = None, _LEAST_SCORE
    for (axis, other, slope), sign in itertools.product(lines, (1, -1)):
        height = sign * (values[axis] - (slope * values[other] if other else 0.0))
        score, level = _best_level(height[: len(marked)], height[len(marked) :])
        score /= _SLOPE_GAIN if other else 1.0
        if score > best_score:
            best, best_score = Cut(axis, sign == 1, sign * level, other, slope, columns), score
    return best


def _best_level(marked: Array, reference: Array) -> tuple[float, float]:
    """The log likelihood ratio of the best cut "height ≤ level", and that level."""
    levels = np.sort(marked) + 1e-12
    observed = np.searchsorted(np.sort(marked), levels) / len(marked)
    expected = (np.searchsorted(np.sort(reference), levels) + 1) / (len(reference) + 2)
    scores = len(marked) * (rel_entr(observed, expected) + rel_entr(1 - observed, 1 - expected))
    scores[observed * (1 - expected) < _LEAST_EXCESS * expected * (1 - observed)] = 0
    return float(scores.max()), float(levels[scores.argmax()])
