"""The sampler's coordinates: a cube in which a binary's posterior has a simple shape.

A chart maps this cube onto the unit cube of the priors, and knows its Jacobian. The user's priors
then give the parameters, so a chart can make sampling faster or slower but cannot change the
answer. Each coordinate takes the place of one parameter, and is its quantile unless it is one of:

- ln of the chirp mass and ln of the mass ratio, where other masses are sampled;
- χ_eff, the other body's aligned spin, and for each body the part of the spin that is in the plane;
- phi_jl as it is in the middle of the band, where the data see the precession;
- the cosine from the best baseline, and the azimuth about it;
- the arrival time in the most sensitive detector, and the distance as that one sees it;
- psi and the phase, each with its nearly equivalent periods laid over one another.

The sky, the time and the distance follow Roulet et al. (2022, arXiv:2207.03508).
"""

import math
from typing import Any, TypeAlias

import numpy as np

from bilby_roq_pv2.compiler.jit import inline, routine, without_reference_counts
from bilby_roq_pv2.parameters import primary_per_chirp_mass, total_per_chirp_mass
from bilby_roq_pv2.priors.transform import (
    MASSES,
    CompiledPrior,
    Floats,
    is_allowed,
    mass_ratio_at,
    rescale_one,
)

#: One element of an array of one of the record types below.
Record: TypeAlias = Any
Vector = tuple[float, float, float]

ABSENT = -1
CELLS = 512
NO_SPIN, ALIGNED, PRECESSING = range(3)
#: The smallest response that the distance's coordinate allows for, as a share of the largest.
FAINTEST = 0.1
_SLICES = 2**20

#: A rising function, straight between even steps from ``low`` to ``high``, for one parameter.
CURVE = np.dtype([("slot", "i8"), ("low", "f8"), ("high", "f8"), ("knots", "f8", CELLS + 1)])
BODY = np.dtype(
    [
        ("kind", "i8"),
        ("curve", CURVE),  # of the aligned spin; its slot is that of chi or of the tilt
        ("size", "i8"),  # the slot of the spin's magnitude
        ("sign", "f8"),  # 1 if the tilt's quantile rises with its cosine
        ("middle", "f8"),  # of the aligned spin's range
        ("reach", "f8"),  # half of that range
    ]
)
PHASE = np.dtype(
    [
        ("slot", "i8"),
        ("periods", "i8"),  # how many half turns its prior spans, if it is uniform
        ("trials", "i8"),  # see `phase`
        ("start", "f8"),
        ("width", "f8"),
    ]
)
PRECESSION = np.dtype(
    [
        ("slot", "i8"),  # of phi_jl
        ("sizes", "i8", 2),  # where each spin's magnitude and tilt are in a point
        ("tilts", "i8", 2),
        ("is_cosine", "i8", 2),
        ("mass", "i8"),  # any one mass: it is the total times (this[0] + this[1] q) / (1 + q),
        ("mass_weights", "f8", 2),  # or the chirp mass if both are zero
        ("reference", "f8"),  # π f_ref, in inverse solar masses
        ("slowness", "f8"),  # 1 / v in the middle of the band, over that at f_ref
    ],
    align=True,
)
CHART = np.dtype(
    [
        ("mass_slots", "i8", len(MASSES)),  # in a point; all absent if the ratio is unknown
        ("has_ratio", "?"),
        ("mass", CURVE),  # the quantile of mass_1, mass_2 or total_mass, from its logarithm
        ("mass_weights", "f8", 2),  # that mass is mass_1 times (this[0] + this[1] q)
        ("secondary", CURVE),  # likewise for mass_2, if mass_1 is sampled too
        ("log_chirp_mass", "f8", 2),  # the least, and the range
        ("lead", BODY),  # the body whose aligned spin gives way to χ_eff
        ("other", BODY),
        ("lead_is_primary", "?"),
        ("longitude", "i8"),  # ra or azimuth, in a point
        ("latitude", "i8"),  # dec or zenith
        ("from_pole", "?"),  # the latitude is a zenith angle
        ("is_turned", "?"),
        ("rotation", "f8", (3, 3)),  # this and the next three are in the frame of those angles
        ("baseline", "f8", 3),  # from the time's place to the best detector, over the time's range
        ("pole", "f8", 3),
        ("tensor", "f8", (3, 3)),
        ("time", "i8"),
        ("psi", "i8"),
        ("psi_periods", "i8"),  # how many quarter turns its prior spans, if it is uniform
        ("inclination", "i8"),
        ("is_cosine", "?"),
        ("distance", CURVE),  # its quantile, from its logarithm
        ("phase", PHASE),
        ("precession", PRECESSION),
    ],
    align=True,
)


@inline
def _on_curve(curve: Record, x: float) -> tuple[float, float]:
    """The curve's value and slope; a slope of zero beyond its ends."""
    cells_per_unit = CELLS / (curve.high - curve.low)
    place = (x - curve.low) * cells_per_unit
    if not 0 < place < CELLS:
        return 0.5, 0.0
    cell = int(place)
    rise = curve.knots[cell + 1] - curve.knots[cell]
    return curve.knots[cell] + rise * (place - cell), rise * cells_per_unit


@inline
def _place(curve: Record, x: float, unit: Floats) -> float:
    """Set the quantile of the curve's parameter, and return its derivative by ``x``."""
    unit[curve.slot], slope = _on_curve(curve, x)
    return slope


@inline
def _masses(chart: Record, prior: CompiledPrior, unit: Floats, point: Floats) -> float:
    """∂(ln m1, ln m2) / ∂(ln chirp mass, ln q) is 1, so only the curves add to the Jacobian."""
    mass, secondary = chart.mass, chart.secondary
    jacobian = chart.log_chirp_mass[1]
    if secondary.slot != ABSENT:
        least, most = secondary.low - mass.high, secondary.high - mass.low
        q = math.exp(least + unit[secondary.slot] * (most - least))
        jacobian *= most - least
    else:
        q = mass_ratio_at(chart.mass_slots, point)
    log_chirp_mass = chart.log_chirp_mass[0] + unit[mass.slot] * chart.log_chirp_mass[1]
    share = chart.mass_weights[0] + chart.mass_weights[1] * q
    log_mass = log_chirp_mass + math.log(primary_per_chirp_mass(q) * share)
    jacobian *= _place(mass, log_mass, unit)
    point[mass.slot] = rescale_one(prior, mass.slot, unit[mass.slot])
    if secondary.slot != ABSENT:
        jacobian *= _place(secondary, log_mass + math.log(q), unit)
        point[secondary.slot] = rescale_one(prior, secondary.slot, unit[secondary.slot])
    return jacobian


@inline
def _tilt(body: Record, along: float, unit: Floats) -> float:
    """The quantiles of magnitude and tilt, from the aligned part of a spin of largest size 1.

    With l = −ln |along|, the magnitude of an isotropic spin of uniform size is |along| exp(p l),
    where p is uniform. So p is the other coordinate, and the Jacobian is l / 2.
    """
    if not 0 < abs(along) < 1:
        return 0.0
    depth = -math.log(abs(along))
    size = math.exp((unit[body.size] - 1) * depth)
    unit[body.size] = size
    unit[body.curve.slot] = min(max((1 + body.sign * along / size) / 2, 0.0), 1.0)
    return depth / 2


@inline
def _spins(chart: Record, q: float, unit: Floats, point: Floats) -> float:
    """The lead body's coordinate is χ_eff, scaled to the range that it has at this mass ratio."""
    lead, other = chart.lead, chart.other
    jacobian, others_part = 1.0, 0.0
    if other.kind == PRECESSING:
        along, slope = _on_curve(other.curve, unit[other.curve.slot])
        jacobian, others_part = slope * _tilt(other, along, unit), other.reach * along
    elif other.kind == ALIGNED:
        others_part = point[other.curve.slot] - other.middle
    weight = (q if chart.lead_is_primary else 1 / q) / lead.reach
    reach = 1 + weight * other.reach
    along = (2 * unit[lead.curve.slot] - 1) * reach - weight * others_part
    if lead.kind == PRECESSING:
        return jacobian * 2 * reach * _tilt(lead, along, unit)
    slope = _place(lead.curve, lead.middle + lead.reach * along, unit)
    return jacobian * 2 * reach * lead.reach * slope


@inline
def _dot(a: Floats, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _times(matrix: Floats, b: Vector) -> Vector:
    return _dot(matrix[0], b), _dot(matrix[1], b), _dot(matrix[2], b)


@inline
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def _direction(height: float, longitude: float) -> Vector:
    across = math.sqrt(max(1 - height * height, 0.0))
    return across * math.cos(longitude), across * math.sin(longitude), height


@inline
def _wrapped(turns: float) -> float:
    return turns - np.floor(turns)


@inline
def place_sky(chart: Record, prior: CompiledPrior, unit: Floats, point: Floats) -> Vector:
    """The direction of the source. A rotation keeps an isotropic prior: the Jacobian is 1."""
    longitude, latitude = chart.longitude, chart.latitude
    if not chart.is_turned:
        angle = point[latitude]
        return _direction(math.cos(angle) if chart.from_pole else math.sin(angle), point[longitude])
    turned = _direction(2 * unit[latitude] - 1, 2 * math.pi * unit[longitude])
    x, y, z = _times(chart.rotation, turned)
    first = prior.dimensions[longitude]["minimum"]
    unit[longitude] = _wrapped((math.atan2(y, x) - first) / (2 * math.pi))
    unit[latitude] = min(max((1 - z if chart.from_pole else 1 + z) / 2, 0.0), 1.0)
    return x, y, z


@inline
def response(chart: Record, source: Vector, point: Floats) -> float:
    """|F+ (1 + cos² θ) / 2 − i F× cos θ|² in the best detector, for the dominant mode."""
    east = _cross((chart.pole[0], chart.pole[1], chart.pole[2]), source)
    south = _cross(east, source)
    pattern = 0j
    for i in range(3):
        for j in range(3):
            pattern += complex(east[i], south[i]) * chart.tensor[i, j] * complex(east[j], south[j])
    psi, angle = point[chart.psi], point[chart.inclination]
    length = east[0] ** 2 + east[1] ** 2 + east[2] ** 2 + 1e-300
    pattern *= complex(math.cos(2 * psi) / length, -math.sin(2 * psi) / length)
    cosine = angle if chart.is_cosine else math.cos(angle)
    return (pattern.real * (1 + cosine * cosine) / 2) ** 2 + (pattern.imag * cosine) ** 2


@inline
def _extrinsic(chart: Record, prior: CompiledPrior, unit: Floats, point: Floats) -> float:
    """The time is shifted around a circle, which has a Jacobian of 1 for any prior."""
    source, distance = place_sky(chart, prior, unit, point), chart.distance
    if chart.time != ABSENT:
        unit[chart.time] = _wrapped(unit[chart.time] + _dot(chart.baseline, source))
    if distance.slot == ABSENT:
        return 1.0
    span = distance.high - distance.low - math.log(FAINTEST)
    gain = min(response(chart, source, point) + FAINTEST**2, 1.0)
    log_distance = distance.low + unit[distance.slot] * span + math.log(gain) / 2
    return span * _place(distance, log_distance, unit)


@inline
def _spin_parts(precession: Record, body: int, point: Floats) -> tuple[float, float]:
    """Along the orbital angular momentum, and across it."""
    size, tilt = point[precession.sizes[body]], point[precession.tilts[body]]
    cosine = tilt if precession.is_cosine[body] else math.cos(tilt)
    return size * cosine, size * math.sqrt(max(1 - cosine * cosine, 0.0))


@inline
def precession_turns(chart: Record, point: Floats) -> float:
    """How far L goes round J from the reference frequency to the middle of the band.

    At leading order dα/du = (5/32) (2 + 3q/2) u² J / L, with u = 1 / v (Apostolatos et al. 1994,
    Phys. Rev. D 49, 6274). One spin stands for both. Gauss's rule of two points does the integral.
    """
    precession, q = chart.precession, mass_ratio_at(chart.mass_slots, point)
    share = (precession.mass_weights[0] + precession.mass_weights[1] * q) / (1 + q)
    total = point[precession.mass] * (1 / share if share else total_per_chirp_mass(q))
    first, second = _spin_parts(precession, 0, point), _spin_parts(precession, 1, point)
    along = (first[0] + q * second[0]) / q  # this and the next are over L v
    across = max(first[1], second[1] * q * (3 + 4 * q) / (4 + 3 * q)) / q
    start = (precession.reference * total) ** (-1 / 3)
    span, integral = start * (1 - precession.slowness), 0.0
    for node in (0.5 - math.sqrt(1 / 12), 0.5 + math.sqrt(1 / 12)):
        u = start - node * span
        integral += span / 2 * u * math.sqrt((u + along) ** 2 + across**2)
    turns = 5 / 32 * (2 + 1.5 * q) * integral / (2 * math.pi)
    return turns if math.isfinite(turns) else 0.0


@inline
def _interleaved(u: float, periods: int) -> float:
    """Deal thin slices of the unit interval to each of so many periods in turn.

    That keeps a uniform prior. Where the periods are alike the posterior then has one peak in place
    of several, and where they are not, chains still weigh them rightly: no symmetry is assumed.
    """
    place = u * _SLICES * periods
    whole = int(place)
    return (whole % periods + (whole // periods + place - whole) / _SLICES) / periods


@without_reference_counts
@routine
def locate(
    chart: Record, is_plain: Floats, prior: CompiledPrior, unit: Floats, point: Floats
) -> float:
    """Turn ``unit`` from the chart's coordinates into quantiles, and fill ``point``.

    Returns the prior's density in the chart's cube, before the constraints renormalise it.
    """
    if chart.psi_periods > 1:
        unit[chart.psi] = _interleaved(unit[chart.psi], chart.psi_periods)
    if chart.phase.periods > 1:
        unit[chart.phase.slot] = _interleaved(unit[chart.phase.slot], chart.phase.periods)
    for index in range(len(unit)):
        if is_plain[index]:
            point[index] = rescale_one(prior, index, unit[index])
    density = 1.0 if chart.mass.slot == ABSENT else _masses(chart, prior, unit, point)
    if density > 0 and chart.lead.kind != NO_SPIN:
        q = mass_ratio_at(chart.mass_slots, point) if chart.has_ratio else 1.0
        density *= _spins(chart, q, unit, point)
    if density > 0 and chart.longitude != ABSENT:
        density *= _extrinsic(chart, prior, unit, point)
    if not density > 0:
        return 0.0
    for index in range(len(unit)):
        if not is_plain[index]:
            point[index] = rescale_one(prior, index, unit[index])
    if not is_allowed(prior, point):
        return 0.0
    slot = chart.precession.slot
    if slot != ABSENT:
        unit[slot] = _wrapped(unit[slot] - precession_turns(chart, point))
        point[slot] = rescale_one(prior, slot, unit[slot])
    return density
