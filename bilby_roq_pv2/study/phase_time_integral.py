"""A waveform model's likelihood, integrated over the orbital phase and the time of merger.

Models disagree on where phase and time are zero, so the same sample is another signal in each.
Integrated over both, their likelihoods can be compared.

A waveform is a short Fourier series in the phase, h = Σ h_m exp(i m φ): one term for a quadrupole,
more with higher modes. The orders m are found by trial, and as many waveform calls then give every
h_m. A chirp z-transform gives (d|h_m) at all times in the prior, and the integral is a sum over a
grid with steps of about one standard deviation. The grid is offset at random, so a cell drawn from
it is a draw from the conditional posterior.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from bilby.core.prior import Prior, Uniform
from bilby.gw.likelihood import GravitationalWaveTransient
from numpy.typing import NDArray
from scipy.signal import CZT
from scipy.special import logsumexp

from bilby_roq_pv2.evaluation.response_curves import CURVE_INDEX

_TURN = 2 * math.pi
_TRIAL_PHASES = 24
_HIGHEST_ORDER = 8
_NEGLIGIBLE = 1e-4  # of the strongest harmonic's amplitude
_DEPTH = 25.0  # in lnL, below which a time is not worth summing
_FAINTEST_SNR = 10.0
_BEYOND_SECONDS = 0.1  # more than models differ by in their time of merger


class Integral(NamedTuple):
    """ln ∫ L p(phase) p(time), and a draw from the integrand with its lnL."""

    log_value: float
    phase: float
    time_shift: float
    log_likelihood: float


class PhaseTimeIntegral:
    """For one of bilby's unmarginalised likelihoods. ``trials`` are typical samples."""

    def __init__(
        self,
        likelihood: GravitationalWaveTransient,
        priors: Mapping[str, Prior],
        trials: Sequence[Mapping[str, float]],
    ) -> None:
        self.likelihood, self.time_name = likelihood, f"{likelihood.time_reference}_time"
        self.time_prior, self.phase_prior = priors.get(self.time_name), priors.get("phase")
        for name, prior in ((self.time_name, self.time_prior), ("phase", self.phase_prior)):
            if name == "phase" and "delta_phase" in priors:
                continue
            if not isinstance(prior, Prior) or prior.is_fixed:
                raise ValueError(
                    f"Another waveform has another zero of {name}, so it must be free to move. "
                    f"Give {name} a prior with a range."
                )
        ifos = likelihood.interferometers
        used = np.flatnonzero(np.any([ifo.frequency_mask for ifo in ifos], axis=0))
        self.band = slice(used[0], used[-1] + 1)
        self.frequencies = ifos.frequency_array[self.band]
        noise = np.array([ifo.power_spectral_density_array[self.band] for ifo in ifos])
        self.whitening = np.sqrt(4 / ifos.duration / noise)
        self.data = self.whitening * [ifo.frequency_domain_strain[self.band] for ifo in ifos]
        self.orders = self._find_orders(trials)
        self._make_grids(trials[0])

    def _signal(self, sample: Mapping[str, float], phase: float) -> NDArray[np.complex128]:
        """(detector, frequency), whitened so that inner products are plain sums."""
        likelihood, point = self.likelihood, {**sample, "phase": phase}
        strain = likelihood.waveform_generator.frequency_domain_strain(point)
        if strain is None:
            raise ValueError(f"LAL has no waveform for the sample {dict(sample)}.")
        point |= likelihood.get_sky_frame_parameters(parameters=point)
        signals = []
        for ifo in likelihood.interferometers:
            signal = ifo.get_detector_response(strain, point)
            if CURVE_INDEX in point:
                curves = likelihood.calibration_draws[ifo.name]
                signal[ifo.frequency_mask] *= curves[int(point[CURVE_INDEX])]
            signals.append(signal[self.band])
        return self.whitening * signals

    def _harmonics(
        self, sample: Mapping[str, float], orders: NDArray[np.int64]
    ) -> NDArray[np.complex128]:
        """(order, detector × frequency): h_m for consecutive orders m."""
        phases = np.arange(len(orders)) * _TURN / len(orders)
        signals = [self._signal(sample, phase).ravel() for phase in phases]
        return np.exp(-1j * np.outer(orders, phases)) @ signals / len(orders)

    def _find_orders(self, trials: Sequence[Mapping[str, float]]) -> NDArray[np.int64]:
        orders = np.arange(_TRIAL_PHASES) - _TRIAL_PHASES // 2
        sizes = np.array([np.linalg.norm(self._harmonics(one, orders), axis=1) for one in trials])
        present = orders[(sizes > _NEGLIGIBLE * sizes.max(axis=1, keepdims=True)).any(axis=0)]
        if not len(present) or np.abs(present).max() > _HIGHEST_ORDER:
            raise ValueError(
                "This waveform is no short Fourier series in the phase, so it cannot be reweighted "
                "to. Sample with it directly."
            )
        return np.arange(present.min(), present.max() + 1)

    def _make_grids(self, sample: Mapping[str, float]) -> None:
        power = (np.abs(self._signal(sample, 0.0)) ** 2).sum(axis=0)
        snr = 1.2 * max(math.sqrt(power.sum()), _FAINTEST_SNR)
        bandwidth = math.sqrt(np.cov(self.frequencies, aweights=power, ddof=0))
        self.step = 1 / (_TURN * snr * bandwidth)
        self.phase_count = math.ceil(_TURN * 2 * snr)
        prior: Prior = self.time_prior
        start, end = (float(prior.rescale(share)) for share in (1e-9, 1 - 1e-9))
        self.step = min(self.step, (end - start) / 16)
        self.start, self.offsets = (
            start,
            np.arange(math.ceil((end - start) / self.step)) * self.step,
        )
        spacing = self.frequencies[1] - self.frequencies[0]
        turn = np.exp(-1j * _TURN * spacing * self.step)
        self.transform = CZT(len(self.frequencies), len(self.offsets), turn)
        self.carrier = np.exp(-1j * _TURN * self.frequencies[0] * self.offsets)

    def log_share_in_time_prior(self, sample: Mapping[str, float]) -> float:
        """How much of the likelihood's integral over time lies within the prior's range."""
        logs = []
        for margin in (0.0, _BEYOND_SECONDS):
            start, end = self.start - margin, self.start + self.offsets[-1] + self.step + margin
            flat = copy.copy(self)
            flat.time_prior = Uniform(start, end)
            flat._make_grids(sample)
            logs.append(flat(sample, np.random.default_rng(0)).log_value + math.log(end - start))
        return logs[0] - logs[1]

    def __call__(self, sample: Mapping[str, float], rng: np.random.Generator) -> Integral:
        harmonics = self._harmonics(sample, self.orders)
        first = self.start - sample[self.time_name] + rng.random() * self.step
        shifts = first + self.offsets
        products = (harmonics.reshape(-1, *self.data.shape) * self.data.conj()).sum(axis=1)
        products *= np.exp(-1j * _TURN * self.frequencies * first)
        d_inner_h = self.transform(products) * self.carrier  # (order, time)

        phases = (np.arange(self.phase_count) + rng.random()) * _TURN / self.phase_count
        phases += getattr(self.phase_prior, "minimum", 0.0)
        turns = np.exp(1j * np.outer(phases, self.orders))  # (phase, order)
        h_inner_h = ((turns @ (harmonics @ harmonics.conj().T)) * turns.conj()).sum(axis=1).real

        prior: Prior = self.time_prior
        with np.errstate(divide="ignore"):
            log_time = np.log(prior.prob(sample[self.time_name] + shifts) * self.step)
            density = 1 / _TURN if self.phase_prior is None else self.phase_prior.prob(phases)
            log_phase = np.log(density * _TURN / self.phase_count) - h_inner_h / 2
        ceiling = np.abs(d_inner_h).sum(axis=0) + log_time + log_phase.max()
        best = ceiling.argmax()
        floor = ((turns @ d_inner_h[:, best]).real + log_phase).max() + log_time[best] - _DEPTH
        kept = np.flatnonzero(ceiling > floor)
        fit = (turns @ d_inner_h[:, kept]).real  # (phase, time)
        terms = fit + log_phase[:, None] + log_time[kept]
        total = float(logsumexp(terms))
        cumulative = np.cumsum(np.exp(terms - total))
        cell = np.searchsorted(cumulative, rng.random() * cumulative[-1])
        row, column = np.unravel_index(cell, terms.shape)
        level = fit[row, column] - h_inner_h[row] / 2
        return Integral(total, float(phases[row]), float(shifts[kept[column]]), float(level))
