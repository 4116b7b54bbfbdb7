"""The source model: IMRPhenomPv2 for bilby's waveform generator."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bilby_roq_pv2.log import logger
from bilby_roq_pv2.waveform.model import check_backend
from bilby_roq_pv2.waveform.phenom_d.amplitude import CUTOFF
from bilby_roq_pv2.waveform.phenom_pv2 import judge as lal_backend
from bilby_roq_pv2.waveform.phenom_pv2 import spectrum
from bilby_roq_pv2.waveform.phenom_pv2.spectrum import SourceParameters
from bilby_roq_pv2.waveform.phenom_pv2.twisting import SOLAR_MASS_SECONDS

__all__ = ["binary_black_hole_pv2", "frequency_domain_source_model"]

APPROXIMANT = "IMRPhenomPv2"
#: The defaults of bilby's ``lal_binary_black_hole``, in Hz.
REFERENCE_FREQUENCY = 50.0
MINIMUM_FREQUENCY = 20.0
#: The arguments through which bilby's ROQ gives a source model its nodes.
NODE_ARGUMENTS = (
    *("frequency_nodes", "linear_indices", "quadratic_indices"),
    *("frequency_nodes_linear", "frequency_nodes_quadratic"),
)
_FREQUENCY_ARGUMENTS = ("reference_frequency", "minimum_frequency", "maximum_frequency")
_FREE_ARGUMENTS = (*NODE_ARGUMENTS, *_FREQUENCY_ARGUMENTS, "catch_waveform_errors", "backend")
_FIXED_ARGUMENTS = {
    "pn_spin_order": -1,
    "pn_tidal_order": -1,
    "pn_phase_order": -1,
    "pn_amplitude_order": 0,
    "mode_array": None,
    "numerical_relativity_file": None,
    "lambda_1": 0,
    "lambda_2": 0,
    "eccentricity": 0,
}
#: What to do about any waveform but ours.
OTHER_WAVEFORM_CURE = "use bilby's GravitationalWaveTransient with lal_binary_black_hole"


def check_waveform_arguments(arguments: Mapping[str, Any]) -> None:
    """Refuse whatever would make LAL give another waveform than ours."""
    for name, value in arguments.items():
        if name == "waveform_approximant":
            allowed = str(value).strip().lower() == APPROXIMANT.lower()
            wanted = f"Set it to {APPROXIMANT!r}"
        elif name in _FIXED_ARGUMENTS:
            allowed = np.ndim(value) == 0 and value == _FIXED_ARGUMENTS[name]
            wanted = f"Set it to {_FIXED_ARGUMENTS[name]}"
        else:
            allowed, wanted = name in _FREE_ARGUMENTS, "Leave it out"
        if not allowed:
            raise ValueError(
                f"The waveform argument {name}={value!r} is not supported: bilby_roq_pv2 has only "
                f"the unmodified {APPROXIMANT}. {wanted}, or {OTHER_WAVEFORM_CURE}."
            )
        if name in _FREQUENCY_ARGUMENTS and not (
            isinstance(value, numbers.Real) and float(value) > 0
        ):
            raise ValueError(f"The waveform argument {name} is {value!r}: give a positive number.")
    check_backend(arguments.get("backend", "numba"))


def backend_function(backend: str) -> Callable[..., NDArray[np.complex128]]:
    """`spectrum.plus_and_cross`, or LAL's."""
    return lal_backend.plus_and_cross if backend == "lal" else spectrum.plus_and_cross


def binary_black_hole_pv2(
    frequency_array: NDArray[np.float64],
    mass_1: float,
    mass_2: float,
    luminosity_distance: float,
    a_1: float,
    tilt_1: float,
    phi_12: float,
    a_2: float,
    tilt_2: float,
    phi_jl: float,
    theta_jn: float,
    phase: float,
    **waveform_arguments: Any,
) -> dict[str, Any] | None:
    """IMRPhenomPv2, with the parameters and defaults of ``lal_binary_black_hole``.

    Given nodes (``frequency_nodes`` with ``linear_indices`` and ``quadratic_indices``, or
    ``frequency_nodes_linear`` and ``frequency_nodes_quadratic``), it evaluates only there and
    returns ``{"linear": {"plus", "cross"}, "quadratic": {"plus", "cross"}}``. Otherwise it returns
    ``{"plus", "cross"}`` on ``frequency_array``. The waveform argument ``backend`` is ``"numba"``
    (the default) or ``"lal"``.
    """
    check_waveform_arguments(waveform_arguments)
    values = (mass_1, mass_2, luminosity_distance, a_1, tilt_1, phi_12, a_2, tilt_2, phi_jl)
    parameters = SourceParameters(*map(float, (*values, theta_jn, phase)))
    lowest = waveform_arguments.get("minimum_frequency", MINIMUM_FREQUENCY)
    has_nodes = any(name in waveform_arguments for name in NODE_ARGUMENTS)
    if fault := parameters.fault(0.0 if has_nodes else lowest):
        if not waveform_arguments.get("catch_waveform_errors", False):
            raise ValueError(f"There is no {APPROXIMANT} waveform here: {fault}.")
        logger.warning(f"There is no {APPROXIMANT} waveform here ({fault}): lnL will be -inf.")
        return None

    def evaluate(frequencies: NDArray[np.float64]) -> NDArray[np.complex128]:
        reference = waveform_arguments.get("reference_frequency", REFERENCE_FREQUENCY)
        function = backend_function(waveform_arguments.get("backend", "numba"))
        return function(parameters, frequencies, reference)

    if has_nodes:
        linear, quadratic = _nodes(waveform_arguments)
        nodes, places = np.unique(np.concatenate([linear, quadratic]), return_inverse=True)
        parts = np.split(evaluate(nodes)[:, places], [len(linear)], axis=1)
        return {"linear": _named(parts[0]), "quadratic": _named(parts[1])}
    highest = waveform_arguments.get("maximum_frequency", frequency_array[-1])
    end = CUTOFF / ((parameters.mass_1 + parameters.mass_2) * SOLAR_MASS_SECONDS)
    band = waveform_bins(frequency_array, lowest, min(highest, end))
    strain = np.zeros((2, len(frequency_array)), complex)
    strain[:, band] = evaluate(frequency_array[band])
    return _named(strain)


frequency_domain_source_model = binary_black_hole_pv2


def waveform_bins(frequencies: NDArray[np.float64], lowest: float, highest: float) -> slice:
    """Where bilby's waveform is not zero. On an even grid from 0 Hz, LAL zeroes the last bin."""
    start = int(np.searchsorted(frequencies, lowest))
    end = int(np.searchsorted(frequencies, highest, side="right"))
    if frequencies[0] == 0 and len(frequencies) > 1 and math.isfinite(highest):
        end = min(end, int(highest / frequencies[1]))
    return slice(start, max(start, end))


def _nodes(arguments: Mapping[str, Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    try:
        if "frequency_nodes" not in arguments:
            return arguments["frequency_nodes_linear"], arguments["frequency_nodes_quadratic"]
        nodes = np.asarray(arguments["frequency_nodes"])
        return nodes[arguments["linear_indices"]], nodes[arguments["quadratic_indices"]]
    except KeyError as error:
        raise ValueError(f"The waveform arguments have nodes, but lack {error}. Add it.") from None


def _named(strain: NDArray[np.complex128]) -> dict[str, NDArray[np.complex128]]:
    return {"plus": strain[0], "cross": strain[1]}
