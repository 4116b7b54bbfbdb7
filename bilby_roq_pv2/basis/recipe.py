"""A basis as a recipe: greedy parameter points and node frequencies, with no matrix.

With V[i, j] = h(F_j; λ_i) and b[i] any linear functional of h(λ_i), the functional's quadrature
weights solve V ω = b. LALInference rebuilds aligned-spin bases from stored points in the same way
(S. Morisaki, 2019).
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bilby_roq_pv2.domain import Domain


def read_only(values: Any) -> NDArray[np.float64]:
    """A float64 copy that cannot be written to."""
    array = np.array(values, dtype=float, order="C")
    array.flags.writeable = False
    return array


@dataclasses.dataclass(frozen=True, eq=False)
class Rule:
    """An empirical interpolant (Smith et al. 2016, equation 7), linear or quadratic.

    The linear one spans the strain of its points; the quadratic one, its squared modulus.
    """

    points: NDArray[np.float64]  # (n, waveform.model.COLUMNS), in the order they were chosen
    nodes: NDArray[np.float64]  # (n,), in Hz, strictly increasing
    greedy_errors: NDArray[np.float64]  # (n,): each point's squared residual when it was chosen

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, read_only(getattr(self, field.name)))

    def scaled(self, mass_factor: float) -> "Rule":
        """The rule for masses multiplied, and frequencies divided, by ``mass_factor``."""
        points = self.points.copy()
        points[:, 0] *= mass_factor
        return Rule(points, self.nodes / mass_factor, self.greedy_errors)


@dataclasses.dataclass(frozen=True, eq=False)
class Patch:
    """A pair of rules, and the domain and band (Hz) in which they hold."""

    domain: Domain
    minimum_frequency: float
    maximum_frequency: float  # infinite if the rules reach to where the waveforms end
    linear: Rule
    quadratic: Rule

    @property
    def size(self) -> int:
        """Waveform evaluations in one likelihood call."""
        return len(self.linear.nodes) + len(self.quadratic.nodes)

    def scaled(self, mass_factor: float) -> "Patch":
        """The mass-frequency scaling of the paper's section III F."""
        return Patch(
            self.domain.scaled(mass_factor),
            self.minimum_frequency / mass_factor,
            self.maximum_frequency / mass_factor,
            self.linear.scaled(mass_factor),
            self.quadratic.scaled(mass_factor),
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Basis:
    """One or more patches under a name. A call uses the smallest patch that holds its binary."""

    name: str
    patches: tuple[Patch, ...]
    certificate: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    waveform: str = "IMRPhenomPv2"
