"""Choosing a chart for the user's priors and detectors.

A parameter that is fixed, unknown, or has a prior that no special coordinate suits, is left as a
plain dimension: its quantile.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from bilby.gw.detector import Interferometer
from bilby.gw.utils import greenwich_mean_sidereal_time
from scipy.constants import speed_of_light
from scipy.special import expit

from bilby_roq_pv2.parameters import primary_per_chirp_mass
from bilby_roq_pv2.priors import transform
from bilby_roq_pv2.priors.transform import MASSES, Floats, mass_ratio_at, rescale_rows
from bilby_roq_pv2.sampler.problem import Problem
from bilby_roq_pv2.sampler.smc.chart import ABSENT, ALIGNED, CELLS, CHART, PRECESSING, Record

TURN = 2 * math.pi
_MASS_WEIGHTS = {"mass_1": (1, 0), "mass_2": (0, 1), "total_mass": (1, 1)}
_SOLAR_SECONDS = 4.925e-6
_SKIES = (("azimuth", "zenith"), ("ra", "dec"))
_QUANTILES = np.union1d(expit(np.linspace(-20, 20, 801)), np.linspace(0, 1, 2049)[1:-1])


class Coordinates(NamedTuple):
    """A chart, and what a proposal should know of its coordinates. Numbers are dimensions."""

    chart: np.ndarray  # one `CHART`
    is_plain: np.ndarray  # for each dimension: `locate` needs only its prior
    periodic: list[int]
    shears: list[tuple[int, list[int]]]  # this coordinate is nearly a function of those
    nuisance: list[int]  # calibration: many, and nearly as in their priors


def choose_coordinates(problem: Problem, phase_trials: int = 0) -> Coordinates:
    """The coordinates for an analysis. So many calls find the best phase: see `phase`."""
    return _Choice(problem, phase_trials).coordinates()


class _Choice:
    def __init__(self, problem: Problem, phase_trials: int) -> None:
        self.likelihood, self.prior, self.names = problem.likelihood, problem.prior, problem.names
        self.size = len(self.prior.dimensions)
        self.phase_trials = phase_trials
        units = np.repeat(_QUANTILES[:, None], self.size, axis=1)
        fixed = np.tile(self.prior.fixed, (len(units), 1))
        #: Each parameter, sampled or fixed, at `_QUANTILES`.
        self.values = np.hstack([rescale_rows(self.prior, units)[0], fixed]).T
        self.charts = np.zeros(1, CHART).view(np.recarray)
        self.chart: Record = self.charts[0]
        self.special: list[int] = []
        self.periodic = set(np.flatnonzero(self.prior.dimensions["boundary"] == transform.PERIODIC))
        for name in ("longitude", "time"):
            self.chart[name] = ABSENT
        for name in ("mass", "secondary", "distance", "precession"):
            self.chart[name]["slot"] = ABSENT

    def coordinates(self) -> Coordinates:
        self._masses()
        self._spins()
        self._psi_and_phase()
        if hasattr(self.likelihood, "interferometers"):
            self._extrinsic()
            self._precession()
        angles = self.sampled("phi_12", "phi_jl", "psi", "phase", "delta_phase", "ra", "azimuth")
        self.periodic |= {slot for slot in angles if self.is_uniform(slot, math.pi)}
        calibration = [name for name in self.names if name.startswith("recalib_")]
        return Coordinates(
            self.charts.view(np.ndarray).view(CHART),
            ~np.isin(np.arange(self.size), self.special),
            sorted(map(int, self.periodic)),
            self._shears(),
            self.sampled(*calibration) if len(self.sampled(*calibration)) < self.size else [],
        )

    def slot(self, *names: str) -> int:
        """Where the first of these that there is lies in a point."""
        return next((self.names.index(name) for name in names if name in self.names), ABSENT)

    def sampled(self, *names: str) -> list[int]:
        return [self.names.index(name) for name in names if name in self.names[: self.size]]

    def is_uniform(self, slot: int, period: float) -> int:
        """How many whole periods a uniform prior spans; 0 for any other prior."""
        dimension = self.prior.dimensions[slot]
        count = dimension["scale"] / period
        is_whole = dimension["shape"] == transform.LINEAR and abs(count - round(count)) < 1e-9
        return round(count) if is_whole else 0

    def _fill_curve(self, curve: Record, slot: int, values: Floats) -> None:
        """Any curve that rises from 0 to 1 is right. One that follows the prior is efficient."""
        knots = np.interp(np.linspace(values[0], values[-1], CELLS + 1), values, _QUANTILES)
        knots[0], knots[-1] = 0, 1
        curve["slot"], curve["low"], curve["high"], curve["knots"] = slot, *values[[0, -1]], knots
        self.special.append(slot)

    def _rises(self, slot: int, above: float = -math.inf) -> bool:
        values = self.values[slot]
        return bool(above < values[0] < values[-1] and np.all(np.diff(values) >= 0))

    def _masses(self) -> None:
        chart, slots = self.chart, np.array([self.slot(name) for name in MASSES])
        has_both, has_ratio = np.all(slots[:2] >= 0), np.any(slots[4:] >= 0)
        chart["mass_slots"], chart["has_ratio"] = slots, has_both or has_ratio
        scales = self.sampled(*_MASS_WEIGHTS)
        if np.sum(slots >= 0) != 2 or not all(self._rises(slot, above=0) for slot in scales):
            return
        if has_both and len(scales) == 2:
            self._fill_curve(chart["secondary"], scales[1], np.log(self.values[scales[1]]))
            ratios = np.ravel(
                self.values[scales[1], [0, -1], None] / self.values[scales[0], [0, -1]]
            )
            masses = np.tile(self.values[scales[0], [0, -1]], 2)
        elif has_ratio and len(scales) == 1:
            with np.errstate(invalid="ignore"):
                ratios = np.repeat(mass_ratio_at(slots, self.values), 2)
            masses = np.resize(self.values[scales[0], [0, -1]], len(ratios))
        else:
            return
        if not np.all(ratios > 0):
            return
        first, second = chart["mass_weights"] = _MASS_WEIGHTS[self.names[scales[0]]]
        logs = np.log(masses / (first + second * ratios) / primary_per_chirp_mass(ratios))
        # The range must hold every binary, so it reaches beyond those that were tried.
        chart["log_chirp_mass"] = logs.min() - 0.01, np.ptp(logs) + 0.02
        self._fill_curve(chart["mass"], scales[0], np.log(self.values[scales[0]]))

    def _spins(self) -> None:
        bodies = np.zeros(2, CHART["lead"])
        for number, body in enumerate(bodies, start=1):
            self._describe_spin(number, body)
        lead = int(bodies["reach"][1] > 1.5 * bodies["reach"][0])
        chart = self.chart
        chart["lead"], chart["other"], chart["lead_is_primary"] = (
            bodies[lead],
            bodies[1 - lead],
            1 - lead,
        )
        if chart["other"]["kind"] == ALIGNED:
            self.special.remove(chart["other"]["curve"]["slot"])

    def _describe_spin(self, number: int, body: Record) -> None:
        aligned, size = self.sampled(f"chi_{number}"), self.sampled(f"a_{number}")
        tilt = self.sampled(f"tilt_{number}", f"cos_tilt_{number}")
        if aligned and self._rises(aligned[0]):
            low, high = self.values[aligned[0], [0, -1]]
            body["kind"], body["middle"], body["reach"] = (
                ALIGNED,
                (low + high) / 2,
                (high - low) / 2,
            )
            self._fill_curve(body["curve"], aligned[0], self.values[aligned[0]])
        elif size and tilt and self._is_nearly_isotropic(size[0], tilt[0]):
            body["kind"], body["size"], body["reach"] = (
                PRECESSING,
                size[0],
                self.values[size[0], -1],
            )
            body["sign"] = 1 if self.names[tilt[0]].startswith("cos") else -1
            body["curve"] = tilt[0], 0.0, 1.0, _aligned_parts()
            self.special += [size[0], tilt[0]]

    def _is_nearly_isotropic(self, size: int, tilt: int) -> bool:
        sizes, tilts = self.values[size], self.values[tilt]
        cosines = tilts if self.names[tilt].startswith("cos") else np.cos(tilts)
        return bool(0 <= sizes[0] < 0.1 * sizes[-1] and np.ptp(cosines) > 1.8)

    def _precession(self) -> None:
        chart, slots = self.chart["precession"], self.sampled("phi_jl")
        sizes = [self.slot(f"a_{body}") for body in (1, 2)]
        tilts = [self.slot(f"tilt_{body}", f"cos_tilt_{body}") for body in (1, 2)]
        mass = self.slot("chirp_mass", *_MASS_WEIGHTS)
        is_circle = slots and self.is_uniform(slots[0], TURN) == 1
        if not is_circle or not self.chart["has_ratio"] or ABSENT in (*sizes, *tilts, mass):
            return
        chart["slot"], chart["sizes"], chart["tilts"], chart["mass"] = slots[0], sizes, tilts, mass
        chart["is_cosine"] = [self.names[slot].startswith("cos") for slot in tilts]
        chart["mass_weights"] = _MASS_WEIGHTS.get(self.names[mass], (0, 0))
        ifos, generator = self.likelihood.interferometers, self.likelihood.waveform_generator
        reference = generator.waveform_arguments.get("reference_frequency", 50.0)
        # α goes as 1 / f, so this is the frequency at which it has its mean over the SNR.
        middle = sum(map(_power, ifos)) / sum(_power(ifo, -10 / 3) for ifo in ifos)
        chart["reference"] = math.pi * reference * _SOLAR_SECONDS
        chart["slowness"] = math.cbrt(reference / middle)

    def _psi_and_phase(self) -> None:
        """The dominant mode repeats after half a turn of the phase, and changes only its sign
        after a quarter turn of psi. A phase that is marginalised or shifted hides that sign."""
        chart, phase = self.chart, self.chart["phase"]
        for slot in self.sampled("delta_phase", "phase")[:1]:
            if periods := self.is_uniform(slot, math.pi):
                trials = min(self.phase_trials, periods)
                start = self.prior.dimensions[slot]["minimum"]
                chart["phase"] = slot, periods, trials, start, periods * math.pi
        chart["psi"] = self.slot("psi")
        hides_sign = phase["trials"] or getattr(self.likelihood, "phase_marginalization", False)
        if self.sampled("psi") and hides_sign:
            chart["psi_periods"] = self.is_uniform(self.slot("psi"), math.pi / 2)
            if chart["psi_periods"]:
                self.periodic.add(self.slot("psi"))

    def _extrinsic(self) -> None:
        chart, likelihood = self.chart, self.likelihood
        skies = _SKIES[likelihood.reference_frame == "sky" :]
        sky = next((pair for pair in skies if set(pair) <= set(self.names)), None)
        time = self.slot(f"{likelihood.time_reference}_time", "geocent_time")
        if sky is None or time == ABSENT:
            return
        chart["longitude"], chart["latitude"] = map(self.slot, sky)
        chart["from_pole"] = sky[1] == "zenith"
        frame = self._frame(sky, time)
        powers = np.array([_power(ifo) for ifo in likelihood.interferometers])
        best = likelihood.interferometers[int(powers.argmax())]
        chart["pole"], chart["tensor"] = frame[:, 2], frame @ best.detector_tensor @ frame.T
        if self._is_isotropic(sky):
            chart["is_turned"] = True
            chart["rotation"] = frame @ _network_axes(likelihood.interferometers, powers)
            self.special += self.sampled(*sky)
            self.periodic = self.periodic - {chart["latitude"]} | {chart["longitude"]}
        if time < self.size and self._rises(time):
            self._time(time, frame, best)
        self._distance()

    def _frame(self, sky: tuple[str, str], time: int) -> Floats:
        """Its rows are the x, y and z axes of the sky parameters, in the Earth's frame."""
        rows = []
        for longitude, height in ((0, 0), (TURN / 4, 0), (0, TURN / 4)):
            latitude = TURN / 4 - height if sky[1] == "zenith" else height
            given = {sky[0]: longitude, sky[1]: latitude}
            given[self.names[time]] = float(np.median(self.values[time]))
            found = given
            if sky[1] == "zenith":
                found = self.likelihood.get_sky_frame_parameters(parameters=given)
            angle = found["ra"] - greenwich_mean_sidereal_time(given[self.names[time]])
            across = math.cos(found["dec"])
            rows.append([across * np.cos(angle), across * np.sin(angle), math.sin(found["dec"])])
        # The chart's Jacobian is 1 only for an exact rotation.
        left, _, right = np.linalg.svd(rows)
        return left @ right

    def _is_isotropic(self, sky: tuple[str, str]) -> bool:
        slots = self.sampled(*sky)
        if len(slots) < 2 or self.is_uniform(slots[0], TURN) != 1:
            return False
        latitude = self.prior.dimensions[slots[1]]
        shape = transform.ARCCOS if sky[1] == "zenith" else transform.ARCSIN
        return bool(latitude["shape"] == shape and abs(latitude["scale"]) > 1.99)

    def _time(self, slot: int, frame: Floats, best: Interferometer) -> None:
        place = np.zeros(3)
        for ifo in self.likelihood.interferometers:
            place = ifo.vertex if self.names[slot] == f"{ifo.name}_time" else place
        width = 2 * np.ptp(np.interp([0.25, 0.75], _QUANTILES, self.values[slot]))
        if width > 0:
            self.chart["baseline"] = frame @ (best.vertex - place) / speed_of_light / width
            self.chart["time"] = slot
            self.special.append(slot)
            self.periodic.add(slot)

    def _distance(self) -> None:
        chart = self.chart
        chart["inclination"] = self.slot("cos_theta_jn", "theta_jn")
        chart["is_cosine"] = "cos_theta_jn" in self.names
        if ABSENT in (chart["psi"], chart["inclination"]):
            return
        for slot in self.sampled("luminosity_distance"):
            if self._rises(slot, above=0):
                self._fill_curve(chart["distance"], slot, np.log(self.values[slot]))

    def _shears(self) -> list[tuple[int, list[int]]]:
        """The inspiral fixes χ_eff and the chirp mass well, but only given the other intrinsics."""
        chart = self.chart
        scale = self.sampled("chirp_mass", "total_mass", "mass_1", "mass_2")[:1]
        lead = [chart["lead"]["curve"]["slot"]] if chart["lead"]["kind"] else []
        spins = [f"{kind}_{body}" for kind in ("tilt", "cos_tilt", "chi", "a") for body in (1, 2)]
        tides = [name for name in self.names if "lambda" in name]
        loose = self.sampled("mass_ratio", "symmetric_mass_ratio", "mass_2", *spins, *tides)
        loose = [slot for slot in loose if slot not in (*scale, *lead)]
        times = self.sampled(*(name for name in self.names if name.endswith("_time")))[:1]
        ring = [chart["latitude"]] if chart["is_turned"] else []
        shears = [(slot, loose) for slot in lead] + [(slot, loose + lead) for slot in scale]
        shears += [(slot, loose + lead + scale + ring) for slot in times]
        distance = self.sampled("luminosity_distance")
        shears += [(slot, loose[:1] + lead + scale) for slot in distance]
        return [(int(slot), list(map(int, given))) for slot, given in shears if given]


def _aligned_parts() -> Floats:
    """Quantiles of the aligned part x of an isotropic spin. P(|x| < y) is y (1 − ln y)."""
    sizes = np.linspace(1e-12, 1, 20_001)
    half = np.interp(np.linspace(0, 1, CELLS // 2 + 1), sizes * (1 - np.log(sizes)), sizes)
    return np.concatenate([-half[:0:-1], [0], half[1:]])


def _power(ifo: Interferometer, slope: float = -7 / 3) -> float:
    """The squared SNR of an inspiral, but for a constant."""
    mask = ifo.frequency_mask
    return float(
        np.sum(ifo.frequency_array[mask] ** slope / ifo.power_spectral_density_array[mask])
    )


def _network_axes(ifos: Sequence[Interferometer], powers: Floats) -> Floats:
    """Columns x, y, z. The z axis is the baseline that times best; x points to a third detector."""
    places = [np.asarray(ifo.vertex, dtype=float) for ifo in ifos]
    pairs = sorted(
        itertools.combinations(range(len(ifos)), 2),
        key=lambda p: (
            -np.linalg.norm(places[p[0]] - places[p[1]]).clip(max=1e6) * min(powers[[*p]])
        ),
    )
    lines = [places[i] - places[j] for i, j in pairs]
    lines = [line for line in lines if np.linalg.norm(line) > 1e5]
    axis = lines[0] if lines else places[0]
    flat = lines[1] if len(lines) > 1 else np.cross(axis, places[0] if lines else ifos[0].x)
    z, x, y = np.linalg.qr(np.column_stack([axis, flat, np.cross(axis, flat)]))[0].T
    return np.column_stack([x, y, z])
