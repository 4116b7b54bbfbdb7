"""The points of a model that reads both spins whole, and bounds on when its signals arrive.

At such a point ``theta_j`` and ``alpha_0`` are bilby's θ_JN and φ_JL, at M f = ``reference``.
"""

import numpy as np
from numpy.typing import ArrayLike

from bilby_roq_pv2.compiler.memory import Doubles
from bilby_roq_pv2.parameters import (
    MEGAPARSEC_METRES,
    SOLAR_MASS_METRES,
    SOLAR_MASS_SECONDS,
    Values,
    symmetric_mass_ratio,
)
from bilby_roq_pv2.waveform.lal.duration import emission_span
from bilby_roq_pv2.waveform.model import COLUMNS, REFERENCE, TIDES, WaveformModel, total_mass

TWO_SPIN_COLUMNS = (*COLUMNS, "in_plane_1", "in_plane_2", "phi_12", "phase", *TIDES, "reference")


def unit_distance(total_mass: Values, mass_ratio: Values) -> Values:
    """The distance, in Mpc, at which the leading amplitude is (M f / 0.01)^(−7/6)."""
    factor = np.sqrt(5 / 24 * symmetric_mass_ratio(mass_ratio)) * np.pi ** (-2 / 3)
    scale = total_mass**2 * SOLAR_MASS_SECONDS * SOLAR_MASS_METRES / MEGAPARSEC_METRES
    return factor * scale * REFERENCE ** (-7 / 6)


def sources_at(points: Doubles, is_precessing: bool) -> Doubles:
    """A row of `SourceParameters` for each point."""
    q, chi_1, chi_2, chi_p, theta_jn, phi_jl = points.T[1:7]
    in_plane_1, in_plane_2, phi_12, phase, lambda_1, lambda_2 = points.T[len(COLUMNS) : -1]
    mass, is_tilted = total_mass(points), is_precessing & (chi_p > 0)
    one, two = (
        (np.hypot(along, across * is_tilted), np.arctan2(across * is_tilted, along))
        for along, across in ((chi_1, in_plane_1), (chi_2, in_plane_2))
    )
    return np.column_stack([
        mass / (1 + q), mass * q / (1 + q), unit_distance(mass, q), *one, phi_12, *two,
        phi_jl, theta_jn, phase, lambda_1, lambda_2,
    ])  # fmt: skip


def reference_frequencies(points: Doubles, lowest: float) -> Doubles:
    """In Hz. A point that states none has the ``lowest`` frequency."""
    stated = points[:, -1] / (total_mass(points) * SOLAR_MASS_SECONDS)
    return np.where(stated > 0, stated, lowest)


def arrival_bounds(
    model: WaveformModel, points: ArrayLike, frequencies: ArrayLike
) -> tuple[Doubles, Doubles]:
    """As `WaveformModel.arrival_times`."""
    rows = model.checked(points)
    q, chi_1, chi_2, chi_p = rows.T[1:5, :, None]
    seconds = total_mass(rows)[:, None] * SOLAR_MASS_SECONDS
    binary = (q, chi_1, chi_2, chi_p * model.is_precessing)
    grid = np.asarray(frequencies, dtype=float)
    return emission_span(grid, seconds, binary, model.highest_order, model.has_tides)
