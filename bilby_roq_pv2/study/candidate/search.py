"""A quick matched-filter search at the trigger's time, for the chirp mass.

Templates are IMRPhenomPv2 with aligned spins, drawn at random; the best are then climbed from. All
that last equally long share one Newtonian chirp. With that chirp taken out of the data, a signal is
shorter than a second, so bins of 1 Hz hold it and a template costs one small FFT in each detector.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, stats

from bilby_roq_pv2.adapter.best_fit import climb
from bilby_roq_pv2.compiler.memory import Complexes, Doubles
from bilby_roq_pv2.evaluation.geometry import SPEED_OF_LIGHT
from bilby_roq_pv2.parameters import SOLAR_MASS_SECONDS
from bilby_roq_pv2.priors.conversion import Samples
from bilby_roq_pv2.study.analysis import POST_MERGER, ROLL_OFF, SHORTEST, known_detectors
from bilby_roq_pv2.study.event import Event
from bilby_roq_pv2.waveform.approximants import get_model

#: The chirp masses that are searched by default, in detector-frame solar masses.
RANGE = (0.9, 150.0)
#: A family of templates lies between two of these, and has its own segment and lowest frequency.
_DIVIDES = (1.3, 2.0, 4.0, 12.0)
_LONGEST = 40.0  # s, of a template
_HIGHEST = 512  # Hz
_TIMES = 1024  # a second, at which the SNR is found
_WINDOW = 0.15  # s on each side of the trigger
_GROUP = 0.25  # s: templates whose lengths round to one multiple of this share a chirp
_BATCH = 256
_SMALLEST_RATIO = 0.1
_TEMPLATES_A_CYCLE, _FEWEST_TEMPLATES = 16, 2000
_CLIMBS, _CLIMB_DRAWS, _CLIMB_CALLS = 2, 600, 1200
_GATE, _GATE_REACH, _SPARED = 6.0, 0.06, 0.5  # standard deviations; s; s about the trigger
# Independent trials that a template stands for, in time and by climbing, and in each further
# detector's delay. They are fitted to searches of simulated noise.
_TRIALS_A_TEMPLATE, _TRIALS_IN_DELAY = 3000, 8
_FALSE_ALARM = 0.01


class Match(NamedTuple):
    """The best template. ``time`` is its arrival in the first detector, in GPS seconds.

    ``log_false_alarm`` is ln of about how many as good Gaussian noise would give in this search.
    """

    chirp_mass: float
    mass_ratio: float
    snr: float
    time: float
    log_false_alarm: float

    @property
    def is_significant(self) -> bool:
        return self.log_false_alarm < math.log(_FALSE_ALARM)


def search(event: Event, chirp_masses: tuple[float, float] = RANGE) -> Match:
    """The least likely match to be noise. Light binaries have more templates, so need more SNR."""
    low, high = chirp_masses
    edges = [low, *(mass for mass in _DIVIDES if low < mass < high), high]
    found = [_Family(event, *ends).best() for ends in itertools.pairwise(edges)]
    best = min(found, key=lambda match: match.log_false_alarm)
    return best._replace(log_false_alarm=best.log_false_alarm + math.log(len(found)))


def chirp_time(chirp_mass: float, frequency: float) -> float:
    """Newtonian seconds from this frequency (Hz) to the merger."""
    seconds = chirp_mass * SOLAR_MASS_SECONDS
    return 5 / 256 * seconds ** (-5 / 3) * (math.pi * frequency) ** (-8 / 3)


class _Family:
    """Templates are given by ``length``, which is (chirp mass)^(−5/3), mass ratio and spin."""

    def __init__(self, event: Event, lightest: float, heaviest: float) -> None:
        self._trigger, self._rng = event.trigger, np.random.default_rng(0)
        self._lengths = heaviest ** (-5 / 3), lightest ** (-5 / 3)
        self._spin = 0.9 if heaviest > 2 else 0.4
        spare, available = POST_MERGER + ROLL_OFF, event.longest_segment(up_to_gaps=True)
        longest, top = min(_LONGEST, available - spare), min(event.highest.frequency, _HIGHEST)
        low = max((chirp_time(lightest, 1.0) / longest) ** (3 / 8), event.lowest.frequency)
        self._low = math.ceil(min(low, top - 8))
        self._seconds = chirp_time(1.0, self._low)  # of a template whose length is 1
        wanted = math.ceil(self._seconds * self._lengths[1] + spare + 1)
        self._duration = duration = min(max(wanted, int(SHORTEST)), available)
        bins = np.arange(self._low * duration, int(top) * duration)
        self._frequencies = bins / duration
        self._nodes = self._frequencies.reshape(-1, duration).mean(axis=1)
        self._data, self._weights = map(
            np.array, zip(*(self._weighted(event, k, bins) for k in event.strains), strict=True)
        )
        sites = [np.asarray(ifo.vertex) for ifo in known_detectors(list(event.strains))]
        travels = np.linalg.norm(np.array(sites) - sites[0], axis=1) / SPEED_OF_LIGHT
        self._delays = np.ceil(travels * _TIMES).astype(int)
        self._groups: dict[int, Complexes] = {}

    def _weighted(self, event: Event, name: str, bins: np.ndarray) -> tuple[Complexes, Doubles]:
        """The data over the noise, with the window's start at time 0; and each node's weight."""
        duration, before = self._duration, self._duration - POST_MERGER
        spectrum = event.strains[name].spectrum(event.trigger - before, duration, _HIGHEST)
        scale = np.sqrt(4 / duration / event.noise_at(name, self._frequencies))
        white = np.zeros_like(spectrum)
        white[bins] = spectrum[bins] * scale
        # A glitch would ring off every template whose track crosses it.
        series = fft.irfft(white)
        rate = len(series) / duration
        is_loud = np.abs(series) > _GATE * math.sqrt(4 * len(bins)) / len(series)
        is_loud &= np.abs(np.arange(len(series)) / rate - before) > _SPARED
        series[ndimage.maximum_filter1d(is_loud, round(2 * _GATE_REACH * rate))] = 0
        shift = np.exp(2j * np.pi * self._frequencies * (before - _WINDOW))
        weights = (scale**2).reshape(-1, duration).sum(axis=1)
        return fft.rfft(series)[bins] * scale * shift, weights

    def _filter(self, group: int) -> Complexes:
        """(detector, node): what a template's conjugate is multiplied by."""
        if group not in self._groups:

            def chirp(frequencies: Doubles) -> Complexes:
                turns = 0.6 * group * _GROUP * self._low * (frequencies / self._low) ** (-5 / 3)
                return np.exp(-2j * np.pi * turns)

            slow = self._data * chirp(self._frequencies).conj()
            summed = slow.reshape(len(slow), -1, self._duration).sum(axis=2) * chirp(self._nodes)
            self._groups[group] = (summed / np.sqrt(self._weights.max())).astype(np.complex64)
        return self._groups[group]

    def _squared_snrs(self, templates: Samples) -> tuple[Doubles, Doubles]:
        """Each template's best in the network, and its time after the trigger."""
        model, spin = get_model(), templates["spin"]
        masses = templates["length"] ** -0.6, templates["mass_ratio"]
        points = model.points_of(np.column_stack([*masses, spin, spin, 0 * spin]))
        groups = np.rint(-model.arrival_times(points, [self._low])[0][:, 0] / _GROUP).astype(int)
        weights = (self._weights / self._weights.max()).astype(np.float32)
        squares, times = np.empty((2, len(points)))
        order = np.argsort(groups)
        for rows in np.array_split(order, math.ceil(len(order) / _BATCH)):
            strain = model.strain(points[rows], self._nodes, np.complex64).conj()
            norms = np.maximum(np.abs(strain) ** 2 @ weights.T, 1e-30)
            filters = np.array([self._filter(group) for group in groups[rows]])
            total = np.float32(0)
            for index, delay in enumerate(self._delays):
                series = fft.ifft(strain * filters[:, index], _TIMES, norm="forward")
                power = np.abs(series[:, : round(2 * _WINDOW * _TIMES)]) ** 2 / norms[:, [index]]
                total += ndimage.maximum_filter1d(power, 2 * delay + 1) if delay else power
            squares[rows], times[rows] = total.max(axis=1), total.argmax(axis=1) / _TIMES - _WINDOW
        return squares, times

    def _draw(self, count: int, lengths: tuple[float, float]) -> Samples:
        """Even in length, but for heavy binaries, whose mergers tell them apart."""
        share = self._rng.random((3, count))
        shortest, longest = lengths
        power = 1 if longest < 10 * shortest else 3
        return {
            "length": shortest + (longest - shortest) * share[0] ** power,
            "mass_ratio": _SMALLEST_RATIO ** (share[1] ** 1.5),
            "spin": self._spin * (2 * share[2] - 1) * np.abs(2 * share[2] - 1),
        }

    def best(self) -> Match:
        cycle = 1 / (self._seconds * self._low)  # the change of length that adds about one
        shortest, longest = self._lengths
        count = round(_TEMPLATES_A_CYCLE * (longest - shortest) / cycle) + _FEWEST_TEMPLATES
        bank = self._draw(count, self._lengths)
        squares, peaks = self._squared_snrs(bank)[0], []
        for _ in range(_CLIMBS):
            start = {name: values[[squares.argmax()]] for name, values in bank.items()}
            length = start["length"].item()
            reach = min(8 * cycle, 0.7 * length)
            ends = max(length - reach, shortest), min(length + reach, longest)
            near = {k: np.append(v, start[k]) for k, v in self._draw(_CLIMB_DRAWS, ends).items()}
            climbed = climb(near, lambda some: self._squared_snrs(some)[0], _CLIMB_CALLS, seed=0)
            peaks.append([values[0] for values in climbed.values()])
            squares[np.abs(bank["length"] - length) < reach] = 0
        table = np.transpose(peaks)
        squares, times = self._squared_snrs(dict(zip(bank, table, strict=True)))
        row, detectors = squares.argmax(), len(self._delays)
        trials = count * _TRIALS_A_TEMPLATE * _TRIALS_IN_DELAY ** (detectors - 1)
        # The χ² distribution's tail, in a form that a loud signal cannot underflow.
        terms = stats.poisson.logpmf(np.arange(detectors), squares[row] / 2)
        return Match(
            float(table[0, row] ** -0.6),
            float(table[1, row]),
            math.sqrt(squares[row]),
            self._trigger + float(times[row]),
            math.log(trials) + float(np.logaddexp.reduce(terms)),
        )
