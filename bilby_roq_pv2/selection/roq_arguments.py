"""The basis in the arguments of bilby's own ROQ likelihood, as scripts and bilby_pipe pass them."""

import dataclasses
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bilby_roq_pv2.basis.foreign.params import Params, read_params
from bilby_roq_pv2.basis.foreign.read import Matrix, Piece, join_pieces, read_pieces
from bilby_roq_pv2.basis.recipe import Basis
from bilby_roq_pv2.log import logger

#: bilby's ``roq_params``: the path of params.dat, or its one row.
ParamsSource = str | Path | Mapping[str, float] | np.ndarray | np.void


def basis_from_roq_arguments(
    linear_matrix: Matrix | None,
    quadratic_matrix: Matrix | None,
    roq_params: ParamsSource | None,
    roq_scale_factor: float | None,
    waveform_arguments: Mapping[str, Any],
) -> Basis | None:
    """The basis that the matrices hold, or None if there are none.

    It is not yet scaled: give `choose_basis` the same ``roq_scale_factor``.
    """
    if linear_matrix is None and quadratic_matrix is None:
        return None
    if linear_matrix is None or quadratic_matrix is None:
        raise ValueError(
            "linear_matrix and quadratic_matrix go together. Give both (one HDF5 file may be "
            "both), or neither, to have a basis chosen."
        )
    scale = checked_scale_factor(roq_scale_factor)
    name = "linear_matrix"
    if isinstance(linear_matrix, str | os.PathLike):
        path = Path(linear_matrix).expanduser().absolute()
        name = path.name
        if roq_params is None and name == "B_linear.npy" and path.with_name("params.dat").exists():
            roq_params = path.with_name("params.dat")
    params = None if roq_params is None else read_params(roq_params)
    linear = _pieces(linear_matrix, "linear", params, scale, waveform_arguments)
    quadratic = _pieces(quadratic_matrix, "quadratic", params, scale, waveform_arguments)
    return join_pieces(name, linear, quadratic)


def checked_scale_factor(factor: float | None) -> float:
    """bilby's ``roq_scale_factor`` as a number."""
    if factor is None:
        return 1.0
    if not 0 < float(factor) < math.inf:
        raise ValueError(f"roq_scale_factor is {factor}: it must be a positive number.")
    return float(factor)


def _pieces(
    matrix: Matrix, kind: str, params: Params | None, scale: float, arguments: Mapping[str, Any]
) -> list[Piece]:
    """bilby wants the generator's nodes scaled already. Scripts often forget; the matrix tells."""
    nodes = arguments.get(f"frequency_nodes_{kind}")
    if nodes is None and f"{kind}_indices" in arguments and "frequency_nodes" in arguments:
        nodes = np.asarray(arguments["frequency_nodes"])[arguments[f"{kind}_indices"]]
    if nodes is None:
        return read_pieces(matrix, kind, params)
    unscaled = np.asarray(nodes) / scale
    pieces = read_pieces(matrix, kind, params, unscaled)
    rule = pieces[0].rule
    uses_these_nodes = len(pieces) == 1 and np.array_equal(rule.nodes, np.sort(unscaled))
    if scale == 1 or not uses_these_nodes or rule.duration is None or hasattr(rule, "bands"):
        return pieces
    grid = (rule.first_bin + np.arange(rule.matrix.shape[1])) / rule.duration
    as_given = dataclasses.replace(rule, nodes=np.sort(np.asarray(nodes, dtype=float)))
    if as_given.nodes_confirmed(grid) > max(rule.nodes_confirmed(grid), 0):
        logger.info(f"frequency_nodes_{kind} lack the roq_scale_factor of {scale:g}: applying it.")
        return [pieces[0]._replace(rule=as_given)]
    return pieces
