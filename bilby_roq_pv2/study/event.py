"""Recorded data around a trigger: each detector's strain, noise and calibration, and their band."""

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from bilby.gw.detector import InterferometerList
from bilby.gw.detector.calibration import CubicSpline

from bilby_roq_pv2.compiler.memory import Doubles
from bilby_roq_pv2.likelihood import PrecessingROQLikelihood
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.study import calibration, open_data, welch
from bilby_roq_pv2.study.analysis import (
    HALF_WINDOW,
    POST_MERGER,
    SHORTEST,
    Analysis,
    known_detectors,
)
from bilby_roq_pv2.study.event_settings import EventSettings
from bilby_roq_pv2.study.injections import check_prior
from bilby_roq_pv2.study.noise import Curve, in_band, read_curve
from bilby_roq_pv2.study.settings import PathLike, Settings
from bilby_roq_pv2.study.strain import Strain, read_series

if TYPE_CHECKING:
    from gwpy.timeseries import TimeSeries

_REACH = 2050.0  # s of strain that are kept on each side of the trigger
_HIGHEST = 2048.0  # Hz: the widest band that is chosen
_BELOW_NYQUIST = 0.8  # GWOSC's filter against aliasing starts here


class Limit(NamedTuple):
    """An end of the band, in Hz, and what sets it."""

    frequency: float
    reason: str


class Event:
    """All is read and checked here, before any search or sampling."""

    def __init__(self, settings: EventSettings) -> None:
        self.settings = settings
        self.trigger, series = _series(settings)
        reach = max(_REACH, settings.duration or 0)
        lowest = min(settings.minimum_frequency or math.inf, Settings.minimum_frequency)
        self.strains = {
            name: Strain.around(one, source, self.trigger, reach, lowest)
            for name, (one, source) in series.items()
        }
        files = {**settings.psd_files, **settings.asd_files}
        self.curve_files = {name: files[name] for name in self.strains if name in files}
        given = {k: read_curve(v, k in settings.asd_files) for k, v in self.curve_files.items()}
        self.envelopes = {
            name: calibration.read_envelope(path)
            for name, path in settings.calibration_files.items()
            if name in self.strains
        }
        estimates = {
            name: welch.raw_estimate(strain, self.trigger)
            for name, strain in self.strains.items()
            if name not in given
        }
        self.pieces = {name: count for name, (_, count) in estimates.items()}
        self.lowest, self.highest = self._band(given, {k: v[0] for k, v in estimates.items()})
        band = self.lowest.frequency, self.highest.frequency
        for name, curve in given.items():
            in_band(curve, str(files[name]), *band, 1 / SHORTEST)  # refuses a faulty one
        curves = given | {name: welch.smoothed(*one, *band) for name, one in estimates.items()}
        self.curves = {name: curves[name] for name in self.strains}

    def _band(self, given: Mapping[str, Curve], raw: Mapping[str, Curve]) -> tuple[Limit, Limit]:
        """The widest that every detector supports, unless the user states an end."""
        low, high = self.settings.minimum_frequency, self.settings.maximum_frequency
        lows = [Limit(low or Settings.minimum_frequency, "the default")]
        highs = [Limit(high or _HIGHEST, "the default")]
        for name, strain in self.strains.items():
            if strain.rate < 2 * (high or low or 0):
                raise ValueError(
                    f"{strain.source} ends at {strain.rate / 2:g} Hz. Lower the maximum frequency."
                )
            top = math.floor(_BELOW_NYQUIST * strain.rate / 2)
            highs.append(Limit(top, f"{name} is sampled at {strain.rate:g} Hz"))
        tables = [(curve.frequencies, f"{name}'s noise curve") for name, curve in given.items()]
        for name, table in self.envelopes.items():
            first, last = table[[0, -1], 0]
            if first > (low or first) or last < (high or last):
                raise ValueError(
                    f"{self.settings.calibration_files[name]} covers only {first:g} to {last:g} "
                    "Hz. Narrow the band, or leave it out to have it chosen."
                )
            tables.append((table[:, 0], f"{name}'s calibration envelope"))
        for frequencies, what in tables:
            lows.append(Limit(float(frequencies[0]), f"{what} starts there"))
            highs.append(Limit(float(frequencies[-1]), f"{what} ends there"))
        widest = low or max(lows).frequency, high or min(highs).frequency
        for name, curve in raw.items() if widest[0] < widest[1] else ():
            first, last = welch.unfiltered_band(curve, *widest)
            if (low and first > low) or (high and last < high):
                logger.warning(
                    f"The strain of {name} seems to be filtered outside {first:g} to {last:g} Hz, "
                    "and a signal with it. Narrow the band, or the posterior will be biased."
                )
            lows += [Limit(first, f"{name} is filtered below")] * (first > widest[0])
            highs += [Limit(last, f"{name} is filtered above")] * (last < widest[1])
        lowest = Limit(low, "given") if low else max(lows, key=lambda one: one.frequency)
        highest = Limit(high, "given") if high else min(highs, key=lambda one: one.frequency)
        if highest.frequency < lowest.frequency + 10:
            raise ValueError(
                f"No band is left between {lowest.frequency:g} Hz ({lowest.reason}) and "
                f"{highest.frequency:g} Hz ({highest.reason})."
            )
        return lowest, highest

    def noise_at(self, detector: str, frequencies: Doubles) -> Doubles:
        """Its power spectral density, inside the band."""
        band = self.lowest.frequency, self.highest.frequency
        return np.interp(frequencies, *in_band(self.curves[detector], "", *band, 1 / SHORTEST))

    def longest_segment(self, up_to_gaps: bool) -> int:
        """In whole seconds: how much all detectors hold, up to their files' starts or to gaps."""
        starts = [s.start for s in self.strains.values() if up_to_gaps or not s.gap_before]
        earliest = max(starts, default=self.trigger - max(_REACH, self.settings.duration or 0))
        return int(self.trigger + POST_MERGER - earliest + 1e-6)

    def analysis(self, prior_file: PathLike | None, settings: Settings) -> Analysis:
        """With these detectors and their noise."""
        names = list(self.strains)
        own = dataclasses.replace(settings, detectors=names, psd_files={}, asd_files={})
        analysis = Analysis.prepare(prior_file, own, is_real=True, curves=self.curves)
        check_prior(analysis)
        times = analysis.priors_at(self.trigger)[analysis.time_name]
        if not times.minimum - HALF_WINDOW <= self.trigger <= times.maximum + HALF_WINDOW:
            raise ValueError(
                f"{analysis.prior_file}: {analysis.time_name} runs from {times.minimum:.2f} to "
                f"{times.maximum:.2f}, but the trigger is at {self.trigger:.2f}. Correct or remove "
                "it."
            )
        return analysis

    def detectors(self, analysis: Analysis) -> InterferometerList:
        """With the analysed segment."""
        detectors, rate = analysis.detectors(), analysis.sampling_frequency
        start = self.strains[detectors[0].name].nearest_sample(analysis.start_time(self.trigger))
        for ifo in detectors:
            spectrum = self.strains[ifo.name].spectrum(start, analysis.duration, rate / 2)
            ifo.set_strain_data_from_frequency_domain_strain(
                spectrum, rate, analysis.duration, start
            )
        return InterferometerList(list(detectors))

    def likelihood(self, analysis: Analysis) -> PrecessingROQLikelihood:
        """With a spline, and its priors, for each calibration envelope."""
        detectors, priors = self.detectors(analysis), analysis.priors.copy()
        band = analysis.settings.minimum_frequency, analysis.settings.maximum_frequency
        nodes = self.settings.calibration_nodes
        for ifo in (ifo for ifo in detectors if ifo.name in self.envelopes):
            ifo.calibration_model = CubicSpline(f"recalib_{ifo.name}_", *band, nodes)
            envelope, correction = self.envelopes[ifo.name], self.correction(ifo.name)
            spline = calibration.spline_priors(ifo.name, envelope, band, nodes, correction)
            for name, prior in spline.items():
                priors[name] = prior
        return dataclasses.replace(analysis, priors=priors).likelihood(detectors, self.trigger)

    def correction(self, detector: str) -> str:
        """What its calibration envelope corrects."""
        default = calibration.default_correction(detector)
        return self.settings.calibration_corrections.get(detector, default)


def _series(settings: EventSettings) -> tuple[float, dict[str, tuple["TimeSeries", str]]]:
    """The trigger, and each detector's series with its name."""
    if settings.event:
        time, urls = open_data.locate(settings.event, settings.detectors, settings.gwosc_url)
        if settings.detectors is None:
            settings.require_known(list(urls))
        series = {name: (open_data.download(url), url) for name, url in urls.items()}
    else:
        names = list(settings.detectors or settings.strain)
        if len(known_detectors(names)) > len(names):
            raise ValueError("A triangle of detectors has three strains, and cannot be given one.")
        settings.require_known(list(settings.strain))
        if missing := [name for name in names if name not in settings.strain]:
            raise ValueError(f"There is no strain for {missing[0]}. Give it, or leave it out.")
        series = {k: read_series(k, settings.strain[k], settings.channels.get(k)) for k in names}
    return float(time if settings.trigger_time is None else settings.trigger_time), series
