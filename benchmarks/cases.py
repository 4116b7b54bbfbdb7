"""The cases of Table I of Smith et al. (2016): their data, priors and draws.

Each is a precessing signal in Gaussian noise in H1, L1 and V1, with bilby_pipe's prior for that
duration. Every likelihood gets the same data and the same draws.
"""

import dataclasses
import importlib.util
import shutil
from pathlib import Path
from typing import Any

import bilby
import numpy as np

TRIGGER = 1126259642.413
MINIMUM_FREQUENCY = 20.0
REFERENCE_FREQUENCY = 20.0
DETECTORS = ("H1", "L1", "V1")

Point = dict[str, float]
Columns = dict[str, np.ndarray]

_INJECTION = {
    "mass_ratio": 0.6,
    "a_1": 0.5,
    "a_2": 0.3,
    "tilt_1": 1.1,
    "tilt_2": 2.0,
    "phi_12": 1.7,
    "phi_jl": 0.3,
    "luminosity_distance": 1000.0,
    "theta_jn": 0.9,
    "psi": 2.659,
    "phase": 1.3,
    "geocent_time": TRIGGER + 0.013,
    "ra": 1.375,
    "dec": -1.2108,
}


@dataclasses.dataclass(frozen=True)
class Case:
    """A row of Table I, and the chirp mass that is injected."""

    letter: str
    duration: int  # s
    maximum_frequency: int  # Hz
    chirp_masses: tuple[float, float]
    linear_nodes: int
    quadratic_nodes: int
    speed_up: int
    injected_chirp_mass: float

    @property
    def bins(self) -> int:
        """The paper's L."""
        return round((self.maximum_frequency - MINIMUM_FREQUENCY) * self.duration)


CASES = {
    case.duration: case
    for case in (
        Case("A", 4, 1024, (12.3, 23.0), 300, 197, 8, 17.0),
        Case("B", 8, 1024, (7.9, 14.8), 388, 278, 12, 10.8),
        Case("C", 16, 2048, (5.2, 9.5), 360, 233, 54, 7.0),
        Case("D", 32, 2048, (3.4, 6.2), 524, 254, 83, 4.5),
        Case("E", 64, 2048, (2.2, 4.2), 749, 270, 127, 3.0),
        Case("F", 128, 4096, (1.4, 2.6), 1253, 487, 300, 1.9),
    )
}


def _pipe_file(name: str) -> Path:
    package = importlib.util.find_spec("bilby_pipe")  # importing it would reset bilby's logging
    if package is None or package.origin is None:
        raise SystemExit("The benchmarks use bilby_pipe's priors: pip install bilby_pipe")
    return Path(package.origin).with_name("data_files") / name


def make_priors(case: Case, suffix: str = "") -> Any:
    """bilby_pipe's prior file for the duration, and its time window."""
    priors = bilby.gw.prior.BBHPriorDict(str(_pipe_file(f"{case.duration}s{suffix}.prior")))
    priors["geocent_time"] = bilby.core.prior.Uniform(TRIGGER - 0.1, TRIGGER + 0.1, "geocent_time")
    return priors


def distance_table(case: Case, folder: Path) -> str:
    """bilby_pipe's table for distance and phase marginalisation, copied as bilby may renew it."""
    name = f"{case.duration}s_distance_marginalization_lookup_phase.npz"
    if not (folder / name).exists() and _pipe_file(name).exists():
        shutil.copy(_pipe_file(name), folder / name)
    return str(folder / name)


def make_generator(
    ifos: Any, model: Any = bilby.gw.source.lal_binary_black_hole, **arguments: Any
) -> Any:
    """bilby's generator for IMRPhenomPv2."""
    if model is bilby.gw.source.lal_binary_black_hole:
        arguments["minimum_frequency"] = MINIMUM_FREQUENCY
    return bilby.gw.WaveformGenerator(
        duration=ifos.duration,
        sampling_frequency=ifos.sampling_frequency,
        start_time=ifos.start_time,
        frequency_domain_source_model=model,
        parameter_conversion=bilby.gw.conversion.convert_to_lal_binary_black_hole_parameters,
        waveform_arguments={
            "waveform_approximant": "IMRPhenomPv2",
            "reference_frequency": REFERENCE_FREQUENCY,
            **arguments,
        },
    )


def make_data(case: Case, snr: float = 30.0) -> tuple[Any, Point]:
    """Detectors that hold noise and a signal of this network SNR, and the signal's parameters."""
    bilby.core.utils.random.seed(case.duration)
    ifos = bilby.gw.detector.InterferometerList(list(DETECTORS))
    for ifo in ifos:
        ifo.minimum_frequency, ifo.maximum_frequency = MINIMUM_FREQUENCY, case.maximum_frequency
    ifos.set_strain_data_from_power_spectral_densities(
        2 * case.maximum_frequency, case.duration, TRIGGER + 2 - case.duration
    )
    injection = {"chirp_mass": case.injected_chirp_mass} | _INJECTION
    generator = make_generator(ifos)
    strain = generator.frequency_domain_strain(dict(injection))
    squares = [
        ifo.optimal_snr_squared(ifo.get_detector_response(strain, injection)) for ifo in ifos
    ]
    injection["luminosity_distance"] *= float(np.sqrt(np.sum(squares).real)) / snr
    ifos.inject_signal(waveform_generator=generator, parameters=dict(injection))
    return ifos, injection


def prior_draws(priors: Any, count: int, seed: int) -> Columns:
    """Draws that obey the constraints."""
    bilby.core.utils.random.seed(seed)
    return dict(priors.sample(count))


def rows(columns: Columns, start: int = 0, stop: int | None = None) -> list[Point]:
    """Some of the draws, each as a dict of its own."""
    values = [column[start:stop].tolist() for column in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*values, strict=True)]
