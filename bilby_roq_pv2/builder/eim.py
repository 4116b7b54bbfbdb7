"""Choosing the empirical interpolation nodes (Smith et al. 2016, section II C).

The first choice is the pivots of a QR factorisation of the orthonormal basis. That knows nothing of
what the basis leaves out, and interpolation amplifies just that. So each node in turn is then moved
to wherever it most lowers the summed squared error of a sample of the hardest waveforms.
"""

from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

Matrix = NDArray[Any]

_SWEEPS = 3
# A node moves only to where its cardinal function is this large: the system stays well conditioned.
_SMALLEST_PIVOT = 0.3
_SMALLEST_GAIN = 1e-4


def choose_nodes(basis: Matrix, residuals: Matrix) -> NDArray[np.intp]:
    """Increasing column indices, one for each orthonormal row of ``basis``.

    ``residuals`` are the parts of sample vectors that are orthogonal to the basis.
    """
    nodes = scipy.linalg.qr(basis, mode="r", pivoting=True)[1][: len(basis)].astype(np.intp)
    cardinal: Matrix = np.linalg.solve(basis[:, nodes], basis)
    errors = residuals - residuals[:, nodes] @ cardinal
    size = np.linalg.norm(errors)
    if size > 0:
        single = np.complex64 if np.iscomplexobj(basis) else np.float32
        # Transposed: a frequency's values are then contiguous.
        cardinal, errors = (x.T.astype(single, order="C") for x in (cardinal, errors / size))
        for _ in range(_SWEEPS):
            for index in range(len(nodes)):
                nodes[index] = _move(index, nodes[index], cardinal, errors)
    return np.sort(nodes)


def _move(index: int, node: int, cardinal: Matrix, errors: Matrix) -> int:
    """Move one node if that helps, update both matrices in place, and return where it is.

    With the node at k, its cardinal function B becomes B / B(k), and every error e loses
    e(k) B / B(k).
    """
    function = cardinal[:, index].copy()
    places = np.flatnonzero(np.abs(function) > _SMALLEST_PIVOT)
    steps = errors[places] / function[places, None]
    overlaps = function.conj() @ errors
    growth = np.vdot(function, function).real * np.square(np.abs(steps)).sum(axis=1)
    changes = growth - 2 * (steps @ overlaps.conj()).real
    if changes.min() > -_SMALLEST_GAIN:
        return node
    place = int(places[changes.argmin()])
    function /= function[place]
    rank_one = scipy.linalg.blas.cgeru if np.iscomplexobj(errors) else scipy.linalg.blas.sger
    for matrix in (errors, cardinal):
        rank_one(-1, matrix[place].copy(), function, a=matrix.T, overwrite_a=True)
    cardinal[:, index] = function
    return place
