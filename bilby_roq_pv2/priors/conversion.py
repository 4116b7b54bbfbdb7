"""Run a parameter conversion on many samples, whether or not it was written for arrays."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import bilby
import numpy as np
from numpy.typing import NDArray

#: bilby's priors, or fixed values, by name.
Priors = Mapping[str, Any]
Samples = dict[str, NDArray[np.float64]]
#: Returns the converted dict or, as a waveform generator's does, that and the added keys.
Conversion = Callable[[dict[str, Any]], Any]

_REDSHIFT_RANGE = (1e-8, 1e3)


def equation_of_state(names: Iterable[str]) -> set[str]:
    """The names that belong to one. bilby takes tens of milliseconds to solve for two stars."""
    return {name for name in names if name.startswith("eos_")}


def convert_rows(
    samples: Mapping[str, Any], conversion: Conversion, keys: Iterable[str]
) -> Samples:
    """Those of ``keys`` that ``conversion`` gives, each as an array with a value for each sample.

    One call on whole arrays is used only if it agrees with calls on a few single samples.
    """
    keys = list(keys)
    count = max((np.size(values) for values in samples.values()), default=1)
    columns = {key: np.broadcast_to(np.asarray(samples[key]), count) for key in samples}
    columns |= _distances(columns)

    def convert(parameters: dict[str, Any]) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            converted = conversion(parameters)
        converted = converted[0] if isinstance(converted, tuple) else converted
        return {key: converted[key] for key in keys if key in converted}

    def convert_row(index: int) -> dict[str, Any]:
        return convert({key: values[index] for key, values in columns.items()})

    probes = {index: convert_row(index) for index in (0, count // 3, count // 2, count - 1)}
    with contextlib.suppress(Exception):  # a fault in the function itself shows again below
        whole = convert({key: values.copy() for key, values in columns.items()})
        whole = {key: np.broadcast_to(np.asarray(whole[key], float), count) for key in probes[0]}
        together = [[whole[key][index] for key in whole] for index in probes]
        apart = [[float(row[key]) for key in whole] for row in probes.values()]
        if np.allclose(together, apart, rtol=1e-9, atol=1e-12, equal_nan=True):
            return whole
    rows = [convert_row(index) for index in range(count)]
    return {key: np.array([row[key] for row in rows], dtype=float) for key in probes[0]}


def _distances(columns: Mapping[str, Any]) -> Samples:
    """Redshift and luminosity distance from a table: bilby takes milliseconds a sample for them."""
    has_source_frame = any(key.endswith("_source") for key in columns)
    if "luminosity_distance" in columns:
        if "redshift" in columns or not has_source_frame:
            return {}
        return {"redshift": _look_up("luminosity_distance", "redshift", columns)}
    if "redshift" in columns:
        return {"luminosity_distance": _look_up("redshift", "luminosity_distance", columns)}
    if "comoving_distance" in columns:
        return {
            name: _look_up("comoving_distance", name, columns)
            for name in ("redshift", "luminosity_distance")
        }
    return {}


def _look_up(known: str, wanted: str, columns: Mapping[str, Any]) -> NDArray[np.float64]:
    from scipy.interpolate import CubicSpline

    table = _cosmology_table(repr(bilby.gw.cosmology.get_cosmology()))
    with np.errstate(all="ignore"):
        logarithm = np.maximum(np.log(columns[known]), table[known][0])
    return np.exp(CubicSpline(table[known], table[wanted])(logarithm))


@functools.cache
def _cosmology_table(description: str) -> Samples:
    """Logarithms of redshifts and distances (Mpc) in bilby's current cosmology, as described."""
    redshift = np.geomspace(*_REDSHIFT_RANGE, 500)
    comoving = bilby.gw.cosmology.get_cosmology().comoving_distance(redshift).value
    luminosity = bilby.gw.cosmology.get_cosmology().luminosity_distance(redshift).value
    columns = dict(redshift=redshift, comoving_distance=comoving, luminosity_distance=luminosity)
    return {name: np.log(values) for name, values in columns.items()}
