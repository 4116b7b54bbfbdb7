"""Our likelihood beside bilby's ordinary one with LAL's waveform, at some points.

Unmarginalised values are compared: that is the stricter test, and it spares bilby's lookup table.
"""

import contextlib
import dataclasses
import math
from collections.abc import Mapping

import numpy as np
from bilby.gw.likelihood import GravitationalWaveTransient
from numpy.typing import NDArray

from bilby_roq_pv2.adapter.best_fit import take
from bilby_roq_pv2.adapter.evaluator import FAILED, Evaluator
from bilby_roq_pv2.compiler.memory import Doubles
from bilby_roq_pv2.evaluation.engine import Examined
from bilby_roq_pv2.evaluation.records import BASIS, BINS
from bilby_roq_pv2.priors.conversion import Samples
from bilby_roq_pv2.tolerance import tolerance

_BINS_FOR_BILBY, _FEWEST_FOR_BILBY = 800_000, 3


def points_for_bilby(bins: int) -> int:
    """How many points bilby's likelihood is given to judge. Its cost grows with the bins."""
    return max(_BINS_FOR_BILBY // bins, _FEWEST_FOR_BILBY)


def row_of(points: Samples, row: int) -> dict[str, float]:
    """One of the points."""
    return {name: values[row] for name, values in points.items()}


def full_value(reference: GravitationalWaveTransient, point: Mapping[str, float]) -> float:
    """bilby's lnL, or NaN where LAL has no waveform."""
    with contextlib.suppress(RuntimeError), np.errstate(invalid="ignore"):
        value = float(reference.log_likelihood_ratio(dict(point)))
        return value if FAILED < value < math.inf else math.nan
    return math.nan


def worst_first(evaluator: Evaluator, points: Samples) -> NDArray[np.intp]:
    """The rows, by how far the fast sums are from our own sum over every bin.

    With a native waveform that sum is tens of times as fast as bilby's likelihood.
    """
    plain = evaluator.without_conversion()
    fast, exact = (
        plain.engine.examine(*plain.table(points), marginalised=False, route=route).log_likelihood
        for route in (BASIS, BINS)
    )
    shares = np.abs(fast - exact) / tolerance(exact, np.fmax.reduce(exact))
    return np.argsort(-np.nan_to_num(shares, nan=np.inf), kind="stable")


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The points have bilby's own source parameters, which neither likelihood converts further."""

    evaluator: Evaluator
    reference: GravitationalWaveTransient
    points: Samples
    ours: Examined
    full: Doubles

    @classmethod
    def at(
        cls, evaluator: Evaluator, reference: GravitationalWaveTransient, points: Samples
    ) -> "Comparison":
        """Points at which LAL fails, as it rarely does, are left out."""
        plain = evaluator.without_conversion()
        ours = plain.engine.examine(*plain.table(points), marginalised=False).log_likelihood
        full = np.empty(len(ours))
        for row in np.argsort(ours):  # the best is wanted again, and bilby keeps its last waveform
            full[row] = full_value(reference, row_of(points, row))
        if np.isnan(full).all():
            raise ValueError(
                f"bilby's own likelihood has no value for {evaluator.problem.model.name} at any "
                f"point tried, such as {row_of(points, 0)}. Check the waveform arguments."
            )
        kept = np.isfinite(full)
        return cls(evaluator, reference, take(points, kept), None, full[kept]).using(evaluator)  # type: ignore[arg-type]

    def using(self, evaluator: Evaluator, route: int = BASIS) -> "Comparison":
        """The same points, by another evaluator or another route."""
        plain = evaluator.without_conversion()
        ours = plain.engine.examine(*plain.table(self.points), marginalised=False, route=route)
        return dataclasses.replace(self, evaluator=plain, ours=ours)

    @property
    def errors(self) -> Doubles:
        """|ΔlnL|."""
        return np.nan_to_num(np.abs(self.ours.log_likelihood - self.full), nan=np.inf)

    @property
    def shares(self) -> Doubles:
        """The errors as shares of the tolerance."""
        return self.errors / tolerance(self.full, self.full.max())

    def share_against(self, other: "Comparison") -> float:
        """The largest difference of our own two values, as a share of the tolerance."""
        differences = np.abs(self.ours.log_likelihood - other.ours.log_likelihood)
        return float(np.nanmax(differences / tolerance(self.full, self.full.max()), initial=0))

    def __str__(self) -> str:
        worst = self.shares.argmax()
        return (
            f"differs from bilby's full likelihood by {self.errors[worst]:.3g} in lnL, "
            f"{self.shares[worst]:.3g} times the tolerance"
        )
