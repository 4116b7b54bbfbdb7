"""From the parameters back to the chart's cube: the inverse of `chart.locate`.

It only says where chains start, so a fault here could slow a run but not bias it.
"""

import numpy as np

from bilby_roq_pv2.parameters import primary_per_chirp_mass
from bilby_roq_pv2.priors.transform import CompiledPrior, Floats, mass_ratio_at, rescale_rows
from bilby_roq_pv2.sampler.smc.chart import (
    _SLICES,
    ABSENT,
    ALIGNED,
    FAINTEST,
    NO_SPIN,
    PRECESSING,
    Record,
    place_sky,
    precession_turns,
    response,
)

_HALVINGS = 48


def cubes_of(charts: np.ndarray, prior: CompiledPrior, values: Floats) -> Floats:
    """A row of the cube for each row of the sampled parameters, as `chart.locate` leaves them."""
    chart = charts.view(np.recarray)[0]
    units = _quantiles(prior, values)
    points = np.hstack([values, np.tile(prior.fixed, (len(values), 1))])
    cubes, q = units.copy(), np.ones(len(units))
    if chart.has_ratio:
        q = np.array([mass_ratio_at(chart.mass_slots, point) for point in points])
    if chart.mass.slot != ABSENT:
        _masses(chart, q, cubes)
    if chart.lead.kind != NO_SPIN:
        _spins(chart, q, points, cubes)
    if chart.longitude != ABSENT:
        _extrinsic(chart, prior, points, cubes)
    if (slot := chart.precession.slot) != ABSENT:
        cubes[:, slot] = (units[:, slot] + [precession_turns(chart, one) for one in points]) % 1
    for slot, periods in ((chart.psi, chart.psi_periods), (chart.phase.slot, chart.phase.periods)):
        if periods > 1:
            cubes[:, slot] = _gathered(units[:, slot], periods)
    return cubes


def _quantiles(prior: CompiledPrior, values: Floats) -> Floats:
    """By bisection. A prior's values may rise or fall with its quantile."""
    ends = rescale_rows(prior, np.linspace(0, np.ones(values.shape[1]), 2))[0]
    units, signs = np.full(values.shape, 0.5), np.sign(ends[1] - ends[0])
    for halving in range(_HALVINGS):
        is_short = signs * (values - rescale_rows(prior, units)[0]) > 0
        units += np.where(is_short, 1, -1) * 0.5 ** (halving + 2)
    return units


def _off_curve(curve: Record, heights: Floats) -> Floats:
    return np.interp(heights, curve.knots, np.linspace(curve.low, curve.high, len(curve.knots)))


def _masses(chart: Record, q: Floats, cubes: Floats) -> None:
    mass, secondary = chart.mass, chart.secondary
    log_mass = _off_curve(mass, cubes[:, mass.slot])
    if secondary.slot != ABSENT:
        log_ratio = _off_curve(secondary, cubes[:, secondary.slot]) - log_mass
        least, most = secondary.low - mass.high, secondary.high - mass.low
        q, cubes[:, secondary.slot] = np.exp(log_ratio), (log_ratio - least) / (most - least)
    share = chart.mass_weights[0] + chart.mass_weights[1] * q
    log_chirp_mass = log_mass - np.log(primary_per_chirp_mass(q) * share)
    cubes[:, mass.slot] = (log_chirp_mass - chart.log_chirp_mass[0]) / chart.log_chirp_mass[1]


def _untilt(body: Record, cubes: Floats) -> Floats:
    """Set the coordinate of the magnitude, and return the aligned part of the spin."""
    size = cubes[:, body["size"]]
    along = body.sign * (2 * cubes[:, body.curve.slot] - 1) * size
    cubes[:, body["size"]] = 1 - np.log(size) / np.log(np.abs(along))
    return along


def _spins(chart: Record, q: Floats, points: Floats, cubes: Floats) -> None:
    lead, other, others_part = chart.lead, chart.other, np.zeros(len(q))
    if other.kind == PRECESSING:
        along = _untilt(other, cubes)
        cubes[:, other.curve.slot], others_part = (
            _off_curve(other.curve, along),
            other.reach * along,
        )
    elif other.kind == ALIGNED:
        others_part = points[:, other.curve.slot] - other.middle
    if lead.kind == PRECESSING:
        along = _untilt(lead, cubes)
    else:
        along = (_off_curve(lead.curve, cubes[:, lead.curve.slot]) - lead.middle) / lead.reach
    weight = (q if chart.lead_is_primary else 1 / q) / lead.reach
    reach = 1 + weight * other.reach
    cubes[:, lead.curve.slot] = ((along + weight * others_part) / reach + 1) / 2


def _extrinsic(chart: Record, prior: CompiledPrior, points: Floats, cubes: Floats) -> None:
    if chart.is_turned:
        height = (2 * cubes[:, chart.latitude] - 1) * (-1 if chart.from_pole else 1)
        flat = np.sqrt(1 - height**2) * np.exp(1j * points[:, chart.longitude])
        x, y, z = chart.rotation.T @ [flat.real, flat.imag, height]
        cubes[:, chart.longitude] = np.arctan2(y, x) / (2 * np.pi) % 1
        cubes[:, chart.latitude] = (z + 1) / 2
    sources = [place_sky(chart, prior, *row) for row in zip(cubes.copy(), points, strict=True)]
    if chart.time != ABSENT:
        cubes[:, chart.time] = (cubes[:, chart.time] - np.dot(sources, chart.baseline)) % 1
    if (distance := chart.distance).slot != ABSENT:
        responses = [response(chart, *row) for row in zip(sources, points, strict=True)]
        gains = np.minimum(np.add(responses, FAINTEST**2), 1)
        seen = _off_curve(distance, cubes[:, distance.slot]) - np.log(gains) / 2
        span = distance.high - distance.low - np.log(FAINTEST)
        cubes[:, distance.slot] = (seen - distance.low) / span


def _gathered(units: Floats, periods: int) -> Floats:
    """Put the slices that were dealt to each period back in their places."""
    period, within = np.divmod(units * periods, 1)
    whole, part = np.divmod(within * _SLICES, 1)
    return (whole * periods + period + part) / (_SLICES * periods)
