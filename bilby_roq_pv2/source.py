"""The source models: IMRPhenomPv2, with and without tides, for bilby's waveform generator."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from bilby_roq_pv2.compiler.memory import Complexes, Doubles
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.parameters import total_per_chirp_mass
from bilby_roq_pv2.waveform.approximants import DEFAULT_APPROXIMANT, get_model
from bilby_roq_pv2.waveform.model import SourceParameters, WaveformModel

__all__ = ["binary_black_hole_pv2", "binary_neutron_star_pv2", "frequency_domain_source_model"]

#: The defaults of bilby's ``lal_binary_black_hole``, in Hz.
REFERENCE_FREQUENCY = 50.0
MINIMUM_FREQUENCY = 20.0
#: What our source models give, by whether they take tides. The first of each is bilby's default.
OWN_APPROXIMANTS = {
    False: (DEFAULT_APPROXIMANT,),
    True: ("IMRPhenomPv2_NRTidal", "IMRPhenomPv2_NRTidalv2"),
}
_LOWEST_NODE = 0.01  # Hz: at nodes, a waveform that has ended is zero, and no error
#: The arguments through which bilby's ROQ gives a source model its nodes.
NODE_ARGUMENTS = (
    *("frequency_nodes", "linear_indices", "quadratic_indices"),
    *("frequency_nodes_linear", "frequency_nodes_quadratic"),
)
_FREQUENCY_ARGUMENTS = ("reference_frequency", "minimum_frequency", "maximum_frequency")
_NO_FLAGS = (
    *(*NODE_ARGUMENTS, *_FREQUENCY_ARGUMENTS),
    *("waveform_approximant", "catch_waveform_errors", "backend"),
)
# bilby would pass these on as if they were parameters.
_ZERO_ARGUMENTS = ("lambda_1", "lambda_2", "eccentricity")

#: A value among a waveform generator's ``waveform_arguments``.
Argument: TypeAlias = Any
Arguments = Mapping[str, Argument]
#: h+ and h× by name; at nodes, those for each rule; None where a waveform fails.
Polarisations = dict[str, Complexes] | dict[str, dict[str, Complexes]] | None


def model_of(arguments: Arguments) -> WaveformModel:
    """The model that bilby's waveform arguments ask for. Each is honoured, or refused by name."""
    for name, value in arguments.items():
        is_number = isinstance(value, numbers.Real)
        if name in _FREQUENCY_ARGUMENTS and not (is_number and value > 0):
            raise ValueError(f"The waveform argument {name} is {value!r}: give a positive number.")
        if name in _ZERO_ARGUMENTS and not (is_number and value == 0):
            raise ValueError(
                f"The waveform argument {name}={value!r} is not supported. Leave it out; tides go "
                "in the priors."
            )
    flags = {name: arguments[name] for name in arguments.keys() - {*_NO_FLAGS, *_ZERO_ARGUMENTS}}
    approximant = arguments.get("waveform_approximant", DEFAULT_APPROXIMANT)
    return get_model(approximant, flags, arguments.get("backend", "numba"))


def own_model_of(arguments: Arguments, takes_tides: bool) -> WaveformModel:
    """`model_of`, for `binary_neutron_star_pv2` or for `binary_black_hole_pv2`."""
    kind = "binary_neutron_star" if takes_tides else "binary_black_hole"
    served = OWN_APPROXIMANTS[takes_tides]
    arguments = {"waveform_approximant": served[0], **arguments}
    approximant = arguments["waveform_approximant"]
    if str(approximant).strip().lower() not in map(str.lower, served):
        raise ValueError(
            f"{kind}_pv2 is only {' or '.join(served)}, not waveform_approximant="
            f"{approximant!r}. Use lal_{kind}, which the likelihood takes too."
        )
    model = model_of(arguments)
    if model.flags:
        name, value = min(model.flags.items())
        raise ValueError(
            f"{kind}_pv2 does not support the waveform argument {name}={value!r}. "
            f"Leave it out, or use lal_{kind}."
        )
    return model


def binary_black_hole_pv2(
    frequency_array: Doubles,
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
    **waveform_arguments: Argument,
) -> Polarisations:
    """IMRPhenomPv2, with the parameters and defaults of ``lal_binary_black_hole``.

    Given nodes (``frequency_nodes`` with ``linear_indices`` and ``quadratic_indices``, or
    ``frequency_nodes_linear`` and ``frequency_nodes_quadratic``), it evaluates only there and
    returns ``{"linear": {"plus", "cross"}, "quadratic": {"plus", "cross"}}``. Otherwise it returns
    ``{"plus", "cross"}`` on ``frequency_array``. The waveform argument ``backend`` is ``"numba"``
    (the default) or ``"lal"``.
    """
    values = (mass_1, mass_2, luminosity_distance, a_1, tilt_1, phi_12, a_2, tilt_2, phi_jl)
    parameters = SourceParameters(*map(float, (*values, theta_jn, phase)))
    model = own_model_of(waveform_arguments, takes_tides=False)
    return _polarisations(model, frequency_array, parameters, waveform_arguments)


def binary_neutron_star_pv2(
    frequency_array: Doubles,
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
    lambda_1: float,
    lambda_2: float,
    **waveform_arguments: Argument,
) -> Polarisations:
    """IMRPhenomPv2 with tides, with the parameters and defaults of ``lal_binary_neutron_star``.

    The waveform argument ``waveform_approximant`` is ``"IMRPhenomPv2_NRTidal"`` (the default) or
    ``"IMRPhenomPv2_NRTidalv2"``. Nodes and ``backend`` are as for `binary_black_hole_pv2`.
    """
    values = (mass_1, mass_2, luminosity_distance, a_1, tilt_1, phi_12, a_2, tilt_2, phi_jl)
    parameters = SourceParameters(*map(float, (*values, theta_jn, phase, lambda_1, lambda_2)))
    model = own_model_of(waveform_arguments, takes_tides=True)
    return _polarisations(model, frequency_array, parameters, waveform_arguments)


def _polarisations(
    model: WaveformModel,
    frequency_array: Doubles,
    parameters: SourceParameters,
    waveform_arguments: Arguments,
) -> Polarisations:
    lowest = waveform_arguments.get("minimum_frequency", MINIMUM_FREQUENCY)
    has_nodes = any(name in waveform_arguments for name in NODE_ARGUMENTS)
    if fault := model.fault(parameters, _LOWEST_NODE if has_nodes else lowest):
        if not waveform_arguments.get("catch_waveform_errors", False):
            raise ValueError(f"There is no {model.approximant} waveform here: {fault}.")
        logger.warning(
            f"There is no {model.approximant} waveform here ({fault}): lnL will be -inf."
        )
        return None

    def evaluate(frequencies: Doubles) -> Complexes:
        reference = waveform_arguments.get("reference_frequency", REFERENCE_FREQUENCY)
        return model.plus_and_cross(parameters, frequencies, reference)

    if has_nodes:
        linear, quadratic = _nodes(waveform_arguments)
        nodes, places = np.unique(np.concatenate([linear, quadratic]), return_inverse=True)
        parts = np.split(evaluate(nodes)[:, places], [len(linear)], axis=1)
        return {"linear": _named(parts[0]), "quadratic": _named(parts[1])}
    highest = waveform_arguments.get("maximum_frequency", frequency_array[-1])
    q = parameters.mass_2 / parameters.mass_1
    binary = ((parameters.mass_1 + parameters.mass_2) / total_per_chirp_mass(q), q, 0, 0, 0)
    end = model.end_frequency(model.points_of([binary]))[0]  # tides only bring it lower
    band = waveform_bins(frequency_array, lowest, min(highest, end), model.zeroes_last_bin)
    strain = np.zeros((2, len(frequency_array)), complex)
    strain[:, band] = evaluate(frequency_array[band])
    return _named(strain)


frequency_domain_source_model = binary_black_hole_pv2


def waveform_bins(frequencies: Doubles, lowest: float, highest: float, zeroes_last: bool) -> slice:
    """Where bilby's waveform is not zero. On an even grid from 0 Hz, LAL may zero the last bin."""
    start = int(np.searchsorted(frequencies, lowest))
    end = int(np.searchsorted(frequencies, highest, side="right"))
    if zeroes_last and frequencies[0] == 0 and len(frequencies) > 1 and math.isfinite(highest):
        end = min(end, int(highest / frequencies[1]))
    return slice(start, max(start, end))


def _nodes(arguments: Arguments) -> tuple[Doubles, Doubles]:
    try:
        if "frequency_nodes" not in arguments:
            return arguments["frequency_nodes_linear"], arguments["frequency_nodes_quadratic"]
        nodes = np.asarray(arguments["frequency_nodes"])
        return nodes[arguments["linear_indices"]], nodes[arguments["quadratic_indices"]]
    except KeyError as error:
        raise ValueError(f"The waveform arguments have nodes, but lack {error}. Add it.") from None


def _named(strain: Complexes) -> dict[str, Complexes]:
    return {"plus": strain[0], "cross": strain[1]}
