"""Read other programs' bases. Only nodes and limits are read at once: matrices stay on disk.

Linear and quadratic bases may divide parameter space differently, and may be in different files.
Each is read as a list of pieces, and a patch is where a linear and a quadratic piece overlap.
"""

import dataclasses
import json
import math
import os
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray

from bilby_roq_pv2.basis import atlas
from bilby_roq_pv2.basis.foreign import matrix as stored
from bilby_roq_pv2.basis.foreign.params import (
    UNSTATED,
    Params,
    check_version,
    domain_of,
    read_params,
)
from bilby_roq_pv2.basis.foreign.rules import (
    BIN_TOLERANCE,
    UNSTATED_WAVEFORM,
    MatrixBasis,
    MatrixInterpolant,
    MultibandInterpolant,
)
from bilby_roq_pv2.basis.patch import Patch
from bilby_roq_pv2.basis.recipe import Basis
from bilby_roq_pv2.domain import Domain
from bilby_roq_pv2.waveform.approximants import DEFAULT_APPROXIMANT

KINDS = ("linear", "quadratic")
#: The attribute of an exported HDF5 file that holds, as JSON, what bilby's format cannot say.
EXPORT_ATTRIBUTE = "bilby_roq_pv2_export"

#: A matrix as bilby takes one: a path, or an array.
Matrix = str | os.PathLike[str] | NDArray[Any]

_MOST_BASES = 2000
FOLDER_FILES = (*(f"{stem}_{k}.npy" for stem in ("B", "fnodes") for k in KINDS), "params.dat")


class Piece(NamedTuple):
    """One linear or quadratic rule, and where it holds."""

    rule: MatrixInterpolant
    domain: Domain
    band: tuple[float, float]
    waveform: str = UNSTATED_WAVEFORM


def read_basis(path: str | os.PathLike[str]) -> Basis:
    """A shipped basis, or that in a file of ours, an HDF5 file of bilby's or a legacy folder."""
    if isinstance(path, str) and path.partition("@")[0] in atlas.names():
        return Basis.load(path)
    if not Path(path).expanduser().exists():
        return Basis.load(path)  # whose error lists the shipped names
    path = Path(path).expanduser().absolute()
    if path.is_dir() or path.name in FOLDER_FILES:
        return _read_folder(path if path.is_dir() else path.parent)
    with stored.open_hdf5(path) as file:
        is_bilbys = any(f"basis_{kind}" in file for kind in KINDS)
    if not is_bilbys:
        return Basis.load(path)
    return join_pieces(path.name, *(read_pieces(path, kind) for kind in KINDS))


def _read_folder(folder: Path) -> MatrixBasis:
    if missing := [name for name in FOLDER_FILES if not (folder / name).is_file()]:
        inner = sorted(path.parent.name for path in folder.glob("*/params.dat"))
        cure = f"Name one of its folders: {', '.join(inner)}." if inner else "Copy all of it."
        raise ValueError(f"The basis folder {folder} lacks {', '.join(missing)}. {cure}")
    params = read_params(folder / "params.dat")
    pieces = (read_pieces(folder / f"B_{kind}.npy", kind, params) for kind in KINDS)
    return join_pieces(folder.name, *pieces)


def read_pieces(
    source: Matrix, kind: str, params: Params | None = None, nodes: ArrayLike | None = None
) -> list[Piece]:
    """The rules in an HDF5 file, a ``.npy`` file, or an array of (frequencies, nodes).

    ``nodes`` (Hz, in the matrix's order) are used only if none are stored with the matrix.
    """
    if isinstance(source, str | os.PathLike):
        source = Path(source).expanduser().absolute()
        if source.suffix.lower() != ".npy":
            with stored.open_hdf5(source) as file:
                return _read_hdf5(file, source, kind, params, nodes)
        array, beside = stored.map_npy(source), source.with_name(f"fnodes_{kind}.npy")
        if nodes is None and beside.is_file():
            nodes = stored.map_npy(beside)
    else:
        array = np.asarray(source)
        # bilby wants (frequencies, nodes), but there are always fewer nodes than frequencies.
        source = array = array.T if array.ndim == 2 and len(array) >= array.shape[1] else array
    nodes, matrix = _sort(source, None, array, kind, nodes)
    return [_uniform_piece(nodes, matrix, params, domain_of(params) if params else UNSTATED)]


def _sort(
    source: Path | NDArray[Any],
    dataset: str | None,
    array: NDArray[Any] | h5py.Dataset,
    kind: str,
    nodes: ArrayLike | None,
) -> tuple[NDArray[np.float64], stored.StoredMatrix]:
    """The nodes in increasing order, and the matrix with its rows to match."""
    matrix = stored.StoredMatrix(source, dataset, np.arange(0), range(0), kind == "quadratic")
    stored.check_shape(array.shape, array.dtype, matrix.origin)
    if nodes is None:
        raise ValueError(
            f"{matrix.origin} comes without its nodes. Put frequency_nodes_{kind} in the waveform "
            "arguments, or pass the basis's folder as basis."
        )
    if np.size(nodes) != array.shape[0]:
        raise ValueError(
            f"{matrix.origin} has {array.shape[0]} rows, but there are {np.size(nodes)} {kind} "
            "nodes. The nodes belong to another basis, or the matrix is transposed."
        )
    nodes = np.array(np.real(nodes), dtype=float).ravel()
    order = np.argsort(nodes)
    if not (np.isfinite(nodes).all() and np.all(np.diff(nodes[order], prepend=0) > 0)):
        raise ValueError(f"The nodes of {matrix.origin} must be positive and all different.")
    return nodes[order], dataclasses.replace(matrix, order=order, columns=range(array.shape[1]))


def _uniform_piece(
    nodes: NDArray[np.float64], matrix: stored.StoredMatrix, params: Params | None, domain: Domain
) -> Piece:
    if params is None:
        return Piece(MatrixInterpolant(nodes, matrix, None), domain, (0.0, math.inf))
    duration, count = params["seglen"], matrix.shape[1]
    first = math.ceil(params["flow"] * duration - BIN_TOLERANCE)
    expected = math.floor(params["fhigh"] * duration + BIN_TOLERANCE) + 1 - first
    if count not in (expected, expected - 1):  # PyROQ may leave out the top frequency
        raise ValueError(
            f"{matrix.origin} has {count} frequencies, but flow = {params['flow']:.9g}, fhigh = "
            f"{params['fhigh']:.9g} and seglen = {duration:.9g} make {expected}. Correct these."
        )
    top = params["fhigh"] if count == expected else (first + count - 1) / duration
    return Piece(MatrixInterpolant(nodes, matrix, duration, first), domain, (params["flow"], top))


def _member(group: h5py.Group, name: str, kind: type = h5py.Dataset) -> h5py.Dataset | h5py.Group:
    if not isinstance(group.get(name), kind):
        where = f"{group.name.rstrip('/')}/{name}"
        raise ValueError(f"{group.file.filename} lacks {where}, which a bilby ROQ basis must have.")
    return group[name]


def _numbers(group: h5py.Group, name: str, shape: tuple[int, ...]) -> NDArray[np.float64]:
    """A small dataset, whose size is checked before it is read. -1 stands for any length."""
    dataset = _member(group, name)
    size, row = dataset.size or 0, abs(math.prod(shape))
    fits = size % row == 0 if -1 in shape else size == row
    if dataset.dtype.kind not in "fiub" or not 0 < size <= 2 * stored.MOST_NODES or not fits:
        raise ValueError(
            f"{group.file.filename}:{dataset.name} holds {dataset.dtype} values of shape "
            f"{dataset.shape}, which does not fit the basis. The file is damaged."
        )
    return np.asarray(dataset[()], dtype=float).reshape(shape)


def _read_hdf5(
    file: h5py.File, path: Path, kind: str, params: Params | None, nodes: ArrayLike | None
) -> list[Piece]:
    bases = _member(file, f"basis_{kind}", h5py.Group)
    if not 0 < len(bases) <= _MOST_BASES:
        raise ValueError(f"{path} has {len(bases)} {kind} bases: from 1 to {_MOST_BASES} are read.")
    domains = _hdf5_domains(file, kind, len(bases), domain_of(params) if params else UNSTATED)
    if params is None or "duration_s" in file:
        names = dict(flow="minimum_frequency_hz", fhigh="maximum_frequency_hz", seglen="duration_s")
        params = read_params({key: _numbers(file, name, ()) for key, name in names.items()})
    is_multiband = f"multiband_{kind}" in file and _numbers(file, f"multiband_{kind}", ())
    bands = _bands(file, kind, params["seglen"]) if is_multiband else ()
    pieces = []
    for index, domain in enumerate(domains):
        group = _member(bases, str(index), h5py.Group)
        dataset = _member(group, "basis")
        if "frequency_nodes" in group or len(domains) > 1:
            nodes = _numbers(group, "frequency_nodes", (-1,))
        ordered, matrix = _sort(path, dataset.name, dataset, kind, nodes)
        if not bands:
            pieces.append(_uniform_piece(ordered, matrix, params, domain))
            continue
        if matrix.shape[1] != sum(last + 1 - first for _, first, last in bands):
            raise ValueError(f"{matrix.origin} does not match start_end_frequency_bins_{kind}.")
        rule = MultibandInterpolant(ordered, matrix, params["seglen"], bands=bands)
        pieces.append(Piece(rule, domain, (params["flow"], params["fhigh"])))
    if EXPORT_ATTRIBUTE not in file.attrs:
        return pieces
    waveform = json.loads(file.attrs[EXPORT_ATTRIBUTE]).get("waveform", DEFAULT_APPROXIMANT)
    return [piece._replace(waveform=str(waveform)) for piece in pieces]


def _bands(file: h5py.File, kind: str, duration: float) -> tuple[tuple[Fraction, int, int], ...]:
    shares = _numbers(file, f"durations_s_{kind}", (-1,)) / duration
    bins = _numbers(file, f"start_end_frequency_bins_{kind}", (len(shares), 2))
    if np.all((shares > 2**-16) & (shares <= 1) & (bins[:, 0] >= 0) & (bins[:, 0] <= bins[:, 1])):
        fractions = [Fraction(share).limit_denominator(2**16) for share in shares]
        common = math.lcm(*(fraction.denominator for fraction in fractions))
        is_exact = np.allclose(np.array(fractions, dtype=float), shares, rtol=1e-12, atol=0)
        if is_exact and max(common, np.max(bins[:, 1] / shares)) <= stored.MOST_FREQUENCIES:
            return tuple((x, int(a), int(b)) for x, (a, b) in zip(fractions, bins, strict=True))
    raise ValueError(
        f"{file.filename}: durations_s_{kind} and start_end_frequency_bins_{kind} are not bands "
        f"of at most {stored.MOST_FREQUENCIES} bins in simple fractions of {duration:g} s."
    )


def _hdf5_domains(file: h5py.File, kind: str, count: int, default: Domain) -> list[Domain]:
    domains = (
        _exported_domains(file, count) if EXPORT_ATTRIBUTE in file.attrs else [default] * count
    )
    if f"prior_range_{kind}" not in file and count == 1:
        return domains
    group = _member(file, f"prior_range_{kind}", h5py.Group)
    for name in group:
        ranges = _numbers(group, name, (count, 2))
        if name in ("chirp_mass", "mass_ratio"):
            lowest, highest = getattr(UNSTATED, name)
            limits = [{name: tuple(row)} for row in ranges.clip(lowest, highest)]
        elif name in ("a_1", "a_2") and not ranges[:, 0].any():
            order = 1 if name == "a_1" else -1
            limits = [{"maximum_spin": (high, 1.0)[::order]} for high in ranges[:, 1]]
        elif name.startswith("lambda") and not ranges[:, 0].any():
            continue  # the start-up check shows whether such a range holds the prior's tides
        else:
            raise ValueError(
                f"{file.filename} divides its bases by {name}. Only chirp_mass, mass_ratio, and "
                "a_1 and a_2 from zero, are understood. Use basis=None."
            )
        for index, limit in enumerate(limits):
            shared = overlap(domains[index], dataclasses.replace(UNSTATED, **limit))  # type: ignore[arg-type]
            if shared is None:
                raise ValueError(f"The {name} ranges of {file.filename} are outside roq_params.")
            domains[index] = shared
    return domains


def _exported_domains(file: h5py.File, count: int) -> list[Domain]:
    try:
        export = json.loads(file.attrs[EXPORT_ATTRIBUTE])
        check_version(export["format_version"], file.filename)
        return [Domain(**export["domains"][index]) for index in range(count)]
    except (TypeError, LookupError, json.JSONDecodeError) as error:
        raise ValueError(f"{file.filename}: {EXPORT_ATTRIBUTE} is damaged ({error}).") from None


def overlap(first: Domain, second: Domain) -> Domain | None:
    """What two domains share, with the first one's fence. Neighbours that touch share nothing."""
    ranges = {}
    for name in ("chirp_mass", "mass_ratio", "component_mass"):
        (a, b), (c, d) = getattr(first, name), getattr(second, name)
        low, high = max(a, c), min(b, d)
        if low > high or (low == high and a < b and c < d):
            return None
        ranges[name] = (low, high)
    spins = np.minimum(first.maximum_spin, second.maximum_spin)
    return Domain(
        maximum_spin=(spins[0], spins[1]),
        maximum_spin_component=min(first.maximum_spin_component, second.maximum_spin_component),
        fence=first.fence,
        **ranges,
    )


def join_pieces(name: str, linear: list[Piece], quadratic: list[Piece]) -> MatrixBasis:
    """The basis with a patch wherever a linear and a quadratic piece overlap."""
    pairs = [(a, b) for a in linear for b in quadratic if _may_overlap(a.domain, b.domain)]
    if all(a.domain == b.domain for a, b in zip(linear, quadratic, strict=False)):
        pairs = (
            list(zip(linear, quadratic, strict=True)) if len(linear) == len(quadratic) else pairs
        )
    patches = []
    for a, b in pairs:
        if (domain := overlap(a.domain, b.domain)) is not None:
            rules: tuple[Any, Any] = (a.rule, b.rule)
            band = max(a.band[0], b.band[0]), min(a.band[1], b.band[1])
            patches.append(Patch(domain, *band, *rules))
    if not patches:
        raise ValueError(f"The linear and quadratic bases of {name} have no chirp mass in common.")
    return MatrixBasis(name, tuple(patches), waveform=linear[0].waveform)


def _may_overlap(first: Domain, second: Domain) -> bool:
    return (
        first.chirp_mass[0] <= second.chirp_mass[1] and second.chirp_mass[0] <= first.chirp_mass[1]
    )
