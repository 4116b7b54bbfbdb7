"""The readers on small made-up bases, whose weights can be written down."""

import pickle
import shutil

import h5py
import numpy as np
import pytest

from bilby_roq_pv2.basis.foreign.read import read_basis
from bilby_roq_pv2.domain import Domain
from bilby_roq_pv2.selection.roq_arguments import basis_from_roq_arguments

GRID = np.arange(80, 257) / 4  # 20 to 64 Hz
COLUMNS = np.array([100, 0, 176, 33, 7])  # the nodes, unsorted as a greedy search leaves them
KINDS = ("linear", "quadratic")


def matrix(kind, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(5, len(GRID))) + 1j * rng.normal(size=(5, len(GRID)))
    values[:, COLUMNS] = np.eye(5)
    return values if kind == "linear" else values.real + 0j


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "params.dat").write_text(
        "#flow fhigh seglen chirpmass-min chirpmass-max\n20 64 4 10 20"
    )
    for kind in KINDS:
        np.save(tmp_path / f"B_{kind}.npy", matrix(kind))
        np.save(tmp_path / f"fnodes_{kind}.npy", GRID[COLUMNS])
    return tmp_path


@pytest.fixture
def hdf5(tmp_path):
    ranges = {"linear": [(10, 12), (12, 15), (15, 20)], "quadratic": [(10, 14), (14, 20)]}
    with h5py.File(tmp_path / "basis.h5", "w") as file:
        file.update(minimum_frequency_hz=20, maximum_frequency_hz=64, duration_s=4)
        for kind in KINDS:
            file[f"prior_range_{kind}/chirp_mass"] = ranges[kind]
            for index in range(len(ranges[kind])):
                file[f"basis_{kind}/{index}/basis"] = matrix(kind, index)
                file[f"basis_{kind}/{index}/frequency_nodes"] = GRID[COLUMNS]
    return tmp_path / "basis.h5"


def assert_weights(rule, stored, columns=slice(None), factor=1.0):
    frequencies = GRID[columns] * factor
    vector = np.random.default_rng(1).normal(size=len(frequencies)) + 0j
    vector[5:9] = 0
    grid, compressed, block = rule.project(frequencies, vector)
    shifted = compressed * np.exp(-2j * np.pi * grid * 1.3)
    weights = block[:, :20] @ shifted[:20] + block[:, 20 : len(grid)] @ shifted[20:]
    expected = stored[:, columns] @ (vector * np.exp(-2j * np.pi * frequencies * 1.3))
    np.testing.assert_allclose(weights, expected[np.argsort(COLUMNS)], atol=1e-9)
    np.testing.assert_allclose(rule.nodes, np.sort(GRID[COLUMNS]) * factor)


@pytest.mark.parametrize("factor", [1, 4 / 7, 0.7])
@pytest.mark.parametrize("columns", [slice(None), slice(11, 150), slice(0, None, 2)], ids=str)
def test_folder_scaled_on_sub_bands_and_shorter_segments(folder, factor, columns):
    (patch,) = pickle.loads(pickle.dumps(read_basis(folder).scaled(1 / factor))).patches
    assert patch.domain.chirp_mass == pytest.approx((10 / factor, 20 / factor))
    for kind in KINDS:
        assert_weights(getattr(patch, kind), matrix(kind), columns, factor)


def test_several_bases_in_a_file(hdf5):
    patches = read_basis(hdf5).patches
    assert [p.domain.chirp_mass for p in patches] == [(10, 12), (12, 14), (14, 15), (15, 20)]
    for patch, linear, quadratic in zip(patches, (0, 1, 1, 2), (0, 0, 1, 1), strict=True):
        assert_weights(patch.linear, matrix("linear", linear))
        assert_weights(patch.quadratic, matrix("quadratic", quadratic))


def test_export_format_version_1_still_reads(hdf5):
    domain = (
        '{"chirp_mass": [10, 20], "mass_ratio": [0.5, 1], "maximum_spin": [0.3, 0.2], '
        '"component_mass": [0, Infinity], "maximum_spin_component": 1, "fence": "wedge"}'
    )
    text = f'{{"format_version": 1, "domains": [{domain}, {domain}, {domain}]}}'
    with h5py.File(hdf5, "r+") as file:
        file.attrs["bilby_roq_pv2_export"] = text
    assert read_basis(hdf5).patches[0].domain == Domain(
        (10, 12), (0.5, 1), (0.3, 0.2), fence="wedge"
    )
    with h5py.File(hdf5, "r+") as file:
        file.attrs["bilby_roq_pv2_export"] = text.replace('version": 1', 'version": 2')
    with pytest.raises(ValueError, match="Upgrade"):
        read_basis(hdf5)


def test_a_matrix_is_read_only_when_it_is_used(hdf5):
    with h5py.File(hdf5, "r+") as file:
        file["basis_linear/2/basis"][...] = np.nan
    patches = read_basis(hdf5).patches
    assert_weights(patches[0].linear, matrix("linear"))
    with pytest.raises(ValueError, match="basis_linear/2/basis holds NaN"):
        assert_weights(patches[3].linear, matrix("linear", 2))


@pytest.mark.parametrize("nodes_factor", [0.5, 1.0], ids=["scaled nodes", "unscaled nodes"])
@pytest.mark.parametrize("as_paths", [False, True])
def test_bilbys_arguments(folder, nodes_factor, as_paths):
    matrices = [folder / f"B_{kind}.npy" if as_paths else matrix(kind).T for kind in KINDS]
    params = folder / "params.dat" if as_paths else np.genfromtxt(folder / "params.dat", names=True)
    arguments = {f"frequency_nodes_{kind}": GRID[COLUMNS] * nodes_factor for kind in KINDS}
    basis = basis_from_roq_arguments(*matrices, params, 0.5, arguments)
    assert basis.hash == read_basis(folder).hash != basis.scaled(2).hash
    assert_weights(basis.scaled(2).patches[0].linear, matrix("linear"), factor=0.5)


def test_bilbys_arguments_with_parts_left_out(hdf5):
    matrices = [matrix(kind).T for kind in KINDS]
    arguments = {f"frequency_nodes_{kind}": GRID[COLUMNS] for kind in KINDS}
    assert basis_from_roq_arguments(None, None, None, 1, arguments) is None
    assert basis_from_roq_arguments(str(hdf5), hdf5, None, 1, {}).hash == read_basis(hdf5).hash
    rule = basis_from_roq_arguments(*matrices, None, 1, arguments).patches[0].linear
    assert_weights(rule, matrix("linear"))
    with pytest.raises(ValueError, match="Pass roq_params"):
        assert_weights(rule, matrix("linear"), slice(1, None))
    with pytest.raises(ValueError, match="frequency_nodes_linear"):
        basis_from_roq_arguments(*matrices, None, 1, {})
    with pytest.raises(ValueError, match="go together"):
        basis_from_roq_arguments(matrices[0], None, None, 1, arguments)


def test_the_hash_follows_the_matrix(folder):
    before = read_basis(folder).hash
    np.save(folder / "B_linear.npy", matrix("linear", seed=5))
    assert read_basis(folder).hash != before


def test_data_off_the_grid_or_the_band(folder):
    rule = read_basis(folder).patches[0].linear
    with pytest.raises(ValueError, match=r"last 8 s.*roq_scale_factor by 0\.5,"):
        rule.project(np.arange(160, 300) / 8, np.ones(140))
    with pytest.raises(ValueError, match=r"19\.75 to 63\.75 Hz.*minimum_frequency"):
        rule.project(GRID - 0.25, np.ones(len(GRID)))


def truncate(path):
    path.write_bytes(path.read_bytes()[:-3000])


def claim(path, shape):
    with open(path, "wb") as file:
        header = dict(descr="<c16", fortran_order=False, shape=shape)
        np.lib.format.write_array_header_1_0(file, header)


def rewrite(path, old, new):
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("B_linear.npy", truncate, "truncated"),
        ("B_linear.npy", lambda p: claim(p, (10**6, 10**9)), "header claims 16000000000"),
        ("B_linear.npy", lambda p: np.save(p, np.array([{}])), "not an array of numbers"),
        ("B_linear.npy", lambda p: p.write_text("version https://git-lfs"), "Git LFS"),
        ("B_linear.npy", lambda p: np.save(p, matrix("linear").T), "transposed"),
        ("B_linear.npy", lambda p: np.save(p, matrix("linear") * (GRID < 60)), "zeroed"),
        ("B_quadratic.npy", lambda p: p.unlink(), "lacks B_quadratic.npy"),
        ("fnodes_linear.npy", lambda p: np.save(p, np.ones(5)), "all different"),
        ("params.dat", lambda p: rewrite(p, "20 64", "25 64"), "flow = 25"),
        ("params.dat", lambda p: rewrite(p, "20 64", "19.75 64"), "flow or seglen is wrong"),
    ],
    ids=range(10),
)
def test_damaged_folders(folder, name, damage, message):
    damage(folder / name)
    with pytest.raises(ValueError, match=message):
        assert_weights(read_basis(folder).patches[0].linear, matrix("linear"), slice(0, 100))


@pytest.mark.parametrize(
    ("name", "shape", "message"),
    [
        ("basis_linear/0/basis", (5, 10**10), "claims 5 nodes and 10000000000"),
        ("basis_linear/0/frequency_nodes", (10**11,), "does not fit"),
        ("prior_range_linear/chirp_mass", (2, 2), "does not fit"),
        ("prior_range_linear/chi_eff", (3, 2), "divides its bases by chi_eff"),
        ("basis_quadratic", None, "lacks /basis_quadratic"),
        ("duration_s", None, "lacks /duration_s"),
    ],
)
def test_damaged_hdf5(hdf5, name, shape, message):
    with h5py.File(hdf5, "r+") as file:
        file.pop(name, None)
        if shape:
            file.create_dataset(name, shape, float, chunks=True)
    with pytest.raises(ValueError, match=message):
        read_basis(hdf5)


def test_truncated_hdf5(hdf5):
    truncate(shutil.copy(hdf5, hdf5.with_name("short.hdf5")))
    with pytest.raises(ValueError, match="truncated"):
        read_basis(hdf5.with_name("short.hdf5"))
