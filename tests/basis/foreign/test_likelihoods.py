"""Other programs' bases here, and ours in stock bilby, against bilby's own likelihoods."""

import copy
import dataclasses
import os
import shutil
from pathlib import Path

import bilby
import h5py
import numpy as np
import pytest
from bilby.core.prior import Constraint, Sine, Uniform
from bilby.gw.likelihood import GravitationalWaveTransient, ROQGravitationalWaveTransient

import bilby_roq_pv2
from bilby_roq_pv2.basis.foreign import export as exporting
from bilby_roq_pv2.basis.foreign.export import export
from bilby_roq_pv2.basis.foreign.read import KINDS, read_basis
from bilby_roq_pv2.basis.recipe import Basis
from bilby_roq_pv2.builder import Settings, build_basis
from bilby_roq_pv2.domain import Domain
from bilby_roq_pv2.priors.domain import draw_priors

MERGER = 1126259462.4
SIGNAL = dict(
    chirp_mass=25.0, mass_ratio=0.7, a_1=0.15, a_2=0.1, tilt_1=1.0, tilt_2=2.0, phi_12=1.0,
    phi_jl=2.0, theta_jn=0.6, psi=0.7, phase=1.3, ra=1.4, dec=-1.2, geocent_time=MERGER,
    luminosity_distance=1600.0,
)  # fmt: skip


@dataclasses.dataclass
class Analysis:
    """An injection in noise, with frequencies multiplied and masses divided by ``scale``."""

    duration: float = 4.0
    top: float = 512.0
    scale: float = 1.0
    masses: tuple = (23, 27)

    def __post_init__(self):
        self.signal = SIGNAL | dict(chirp_mass=25 / self.scale)
        self.signal["luminosity_distance"] /= self.scale**0.4  # about the same SNR
        self.segment = dict(
            duration=self.duration / self.scale, sampling_frequency=4096 * self.scale
        )
        bilby.core.utils.random.seed(3)
        self.detectors = bilby.gw.detector.InterferometerList(["H1", "L1"])
        start = MERGER + 2 - self.segment["duration"]
        for detector in self.detectors:
            # Just outside the end bins, whose frequencies are rounded.
            detector.minimum_frequency = 20 * self.scale * (1 - 1e-12)
            detector.maximum_frequency = self.top * self.scale * (1 + 1e-12)
            detector.set_strain_data_from_power_spectral_density(**self.segment, start_time=start)
        self.detectors.inject_signal(
            self.signal, waveform_generator=self.generator(), raise_error=False
        )

    def generator(self, model=bilby.gw.source.lal_binary_black_hole, **arguments):
        arguments |= dict(waveform_approximant="IMRPhenomPv2", reference_frequency=20.0)
        if model is bilby.gw.source.lal_binary_black_hole:
            arguments["minimum_frequency"] = 10.0
        return bilby.gw.WaveformGenerator(
            **self.segment, frequency_domain_source_model=model, waveform_arguments=arguments
        )

    def priors(self):
        ranges = dict(mass_ratio=(0.55, 1), a_1=(0, 0.2), a_2=(0, 0.2), phase=(0, 6), psi=(0, 3))
        ranges |= dict(chirp_mass=np.divide(self.masses, self.scale))
        ranges |= dict(geocent_time=(MERGER - 0.02, MERGER + 0.02))
        priors = self.signal | {name: Uniform(*limits) for name, limits in ranges.items()}
        priors |= dict(tilt_1=Sine(), tilt_2=Sine(), theta_jn=Sine())
        return bilby.gw.prior.BBHPriorDict(priors | dict(mass_2=Constraint(17 / self.scale, 99)))

    def values(self, likelihood):
        """lnL at the signal, on prior draws, and on those draws pulled towards the signal."""
        draws = draw_priors(self.priors(), 30, seed=0)
        pull = np.r_[0, np.full(14, 0.02), np.ones(15)]
        draws = {key: x + pull * (draws[key] - x) for key, x in self.signal.items()}
        rows = [{key: float(draws[key][i]) for key in draws} for i in range(len(pull))]
        return np.array([likelihood.log_likelihood_ratio(parameters=row) for row in rows])

    def full(self):
        return self.values(GravitationalWaveTransient(self.detectors, self.generator()))

    def stock(self, nodes=None, **arguments):
        generator = self.generator(bilby.gw.source.binary_black_hole_roq, **(nodes or {}))
        priors = self.priors()
        priors["mass_1"] = priors["mass_2"]
        detectors = copy.deepcopy(self.detectors)
        for detector in detectors:
            detector.minimum_frequency, detector.maximum_frequency = 20, self.top
        return self.values(ROQGravitationalWaveTransient(detectors, generator, priors, **arguments))

    def ours(self, nodes=None, **arguments):
        model = bilby.gw.source.binary_black_hole_roq
        generator = self.generator(model, **nodes) if nodes else self.generator()
        likelihood = bilby_roq_pv2.PrecessingROQLikelihood(
            self.detectors, generator, priors=self.priors(), **arguments
        )
        before = dict(likelihood.counts)
        values = self.values(likelihood)
        assert likelihood.counts["roq"] - before["roq"] == len(values)  # none by the fallback
        return values


def assert_within_tolerance(values, expected):
    assert expected.max() > 100
    np.testing.assert_array_less(abs(values - expected), 0.01 + 1e-4 * (expected.max() - expected))


def assert_same(values, expected):
    assert expected.max() > 100
    print(f"peak lnL {expected.max():.0f}, largest difference {abs(values - expected).max():.1e}")
    np.testing.assert_allclose(values, expected, rtol=0, atol=0.01)


def folder_arguments(folder, nodes_factor=1.0):
    """What bilby_pipe makes of a roq-folder."""
    return dict(
        nodes={
            f"frequency_nodes_{k}": np.load(folder / f"fnodes_{k}.npy") * nodes_factor
            for k in KINDS
        },
        roq_params=np.genfromtxt(folder / "params.dat", names=True),
        **{f"{kind}_matrix": np.load(folder / f"B_{kind}.npy").T for kind in KINDS},
    )


@pytest.fixture(scope="module")
def analysis():
    return Analysis()


@pytest.fixture(scope="module")
def halves():
    domains = [Domain(masses, (0.5, 1), (0.2, 0.2)) for masses in ((22, 25), (25, 28))]
    settings = Settings(draws=4000, maximum_patches=2, log_likelihood_tolerance=0.003)
    return build_basis(domains, 20, 512, settings=settings, progress=False)


@pytest.fixture(scope="module")
def whole():
    settings = Settings(draws=2000, maximum_patches=1, log_likelihood_tolerance=0.003)
    domain = Domain((22, 28), (0.5, 1), (0.2, 0.2))
    return build_basis(domain, 20, 512, settings=settings, progress=False)


@pytest.fixture(scope="module")
def legacy(whole, tmp_path_factory):
    folder = tmp_path_factory.mktemp("export") / "legacy"
    export(whole, folder, "legacy", 4, 20, 512)
    return folder


def test_exported_hdf5_of_several_bases(analysis, halves, tmp_path):
    path = tmp_path / "basis.hdf5"
    notice = export(halves, path, "bilby", 4, 20, 512)
    stock = analysis.stock(linear_matrix=str(path), quadratic_matrix=str(path))
    assert_same(analysis.ours(basis=halves), stock)
    assert_same(analysis.ours(linear_matrix=path, quadratic_matrix=path), stock)
    assert_within_tolerance(
        analysis.ours(basis=path.rename(tmp_path / "basis.h5")), analysis.full()
    )
    with h5py.File(tmp_path / "basis.h5") as file:
        assert file.attrs["README"] == notice and "behind the fence" in notice
    domains = {patch.domain for patch in read_basis(tmp_path / "basis.h5").patches}
    assert domains == {patch.domain for patch in halves.patches} and len(domains) == 2


def test_exported_legacy_folder(analysis, whole, legacy):
    stock = analysis.stock(**folder_arguments(legacy))
    assert_same(analysis.ours(basis=whole), stock)
    assert_same(analysis.ours(basis=legacy), stock)
    assert_same(analysis.ours(**folder_arguments(legacy)), stock)
    assert "behind the fence" in (legacy / "README.txt").read_text()


def test_a_folder_for_each_patch_written_in_blocks(halves, tmp_path, monkeypatch):
    export(halves, tmp_path / "one.hdf5", "bilby", 4, 20, 512)
    monkeypatch.setattr(exporting, "_BLOCK_VALUES", 10_000)
    export(halves, tmp_path / "many", "legacy", 4, 20, 512)
    for index, patch in enumerate(read_basis(tmp_path / "one.hdf5").patches):
        (same,) = read_basis(tmp_path / "many" / str(index)).patches
        for kind in KINDS:
            matrices = (getattr(x, kind).matrix[:, :] for x in (same, patch))
            np.testing.assert_allclose(*matrices, atol=1e-6)
    with pytest.raises(ValueError, match="Name one of its folders: 0, 1"):
        read_basis(tmp_path / "many")


def test_nested_patches_are_left_out(halves, whole, tmp_path):
    (patch,) = whole.patches
    nested = dataclasses.replace(
        patch, domain=dataclasses.replace(patch.domain, mass_ratio=(0.8, 1))
    )
    export(Basis("three", (nested, *halves.patches)), tmp_path / "two.hdf5", "bilby", 4, 20, 512)
    assert sorted(p.domain.chirp_mass for p in read_basis(tmp_path / "two.hdf5").patches) == [
        (22, 25),
        (25, 28),
    ]
    export(Basis("gap", (nested, halves.patches[0])), tmp_path / "gap.hdf5", "bilby", 4, 20, 512)
    assert nested.domain in [p.domain for p in read_basis(tmp_path / "gap.hdf5").patches]


def multiband(path):
    """Rewrite an 8 s file with a band of 8 s and one of 4 s, joined by a smooth window."""
    with h5py.File(path, "r+") as file:
        frequencies = np.arange(160, 4097) / 8
        rising = np.sin(np.pi / 2 * np.clip((frequencies - 30) / 10, 0, 1)) ** 2
        for kind in KINDS:
            file[f"multiband_{kind}"][()] = True
            file[f"durations_s_{kind}"] = [8.0, 4.0]
            file[f"start_end_frequency_bins_{kind}"] = [[160, 320], [120, 2048]]
            for group in file[f"basis_{kind}"].values():
                matrix = group.pop("basis")[()]
                group["basis"] = np.hstack(
                    [(matrix * (1 - rising))[:, :161], (matrix * rising)[:, 80::2]]
                )


def test_multibanded_file(halves, tmp_path):
    path, analysis = tmp_path / "basis.hdf5", Analysis(duration=8.0)
    export(halves, path, "bilby", 8, 20, 512)
    multiband(path)
    values = analysis.ours(basis=path)
    assert_same(values, analysis.stock(linear_matrix=str(path), quadratic_matrix=str(path)))
    assert_within_tolerance(values, analysis.full())
    with pytest.raises(ValueError, match="frequency grid of 8 s"):
        Analysis().ours(basis=path)


@pytest.mark.parametrize("scale", [4 / 7, 0.7])
def test_scaled_legacy_basis(legacy, scale):
    analysis = Analysis(scale=scale)
    full = analysis.full()
    assert_within_tolerance(analysis.ours(basis=legacy, roq_scale_factor=scale), full)
    arguments = folder_arguments(legacy, scale)
    assert_within_tolerance(analysis.ours(**arguments, roq_scale_factor=scale), full)


def test_a_notch_and_a_band_for_each_detector(legacy):
    analysis = Analysis()
    analysis.detectors[0].minimum_frequency = 30
    strain = analysis.detectors[1].strain_data
    strain.frequency_mask = strain.frequency_mask & (abs(strain.frequency_array - 60) > 3)
    assert_within_tolerance(analysis.ours(basis=legacy), analysis.full())


@pytest.mark.parametrize("fault", ["zeroed tail", "flow", "flow and fhigh"])
def test_a_damaged_basis_is_refused(analysis, legacy, tmp_path, fault):
    folder = Path(shutil.copytree(legacy, tmp_path / "damaged"))
    if fault == "zeroed tail":
        matrix = np.load(folder / "B_linear.npy")
        matrix[:, 600:] = 0
        np.save(folder / "B_linear.npy", matrix)
    else:
        band = "\n15.0 512.0" if fault == "flow" else "\n19.0 511.0"
        text = (folder / "params.dat").read_text()
        (folder / "params.dat").write_text(text.replace("\n20.0 512.0", band))
    with pytest.raises(ValueError, match=r"flow = 15|is damaged"):
        Analysis(top=500.0).ours(basis=folder)


@pytest.fixture(scope="module")
def pyroq():
    folder = Path(os.environ.get("BILBY_ROQ_PV2_TEST_DATA", ""), "roq", "pyroq_imrphenompv2_4s")
    if not folder.is_dir():
        pytest.skip("BILBY_ROQ_PV2_TEST_DATA does not hold the PyROQ basis")
    return folder


def test_a_basis_that_misses_the_tolerance_gives_way_to_the_lattice(pyroq, messages):
    analysis = Analysis(top=1023.75)
    ours = bilby_roq_pv2.PrecessingROQLikelihood(
        analysis.detectors, analysis.generator(), priors=analysis.priors(), basis=pyroq
    )
    assert_within_tolerance(analysis.values(ours), analysis.full())
    assert any("pyroq" in line and "Going over to the multiband" in line for line in messages)


def test_pyroq_basis(pyroq, trusting):
    analysis = Analysis(top=1023.75)
    stock = analysis.stock(**folder_arguments(pyroq))
    assert_same(analysis.ours(basis=str(pyroq)), stock)
    assert_same(analysis.ours(**folder_arguments(pyroq)), stock)
    with pytest.raises(ValueError, match=r"maximum_frequency to 1023\.75"):
        Analysis(top=1024.0).ours(basis=pyroq)


@pytest.mark.parametrize("scale", [4 / 7, 0.7])
def test_pyroq_basis_scaled_but_not_its_nodes(pyroq, scale, trusting):
    analysis = Analysis(top=1023.75, scale=scale)
    values = analysis.ours(**folder_arguments(pyroq), roq_scale_factor=scale)
    np.testing.assert_allclose(
        values, analysis.ours(basis=pyroq, roq_scale_factor=scale), atol=1e-3
    )
    np.testing.assert_allclose(values, analysis.full(), atol=0.1)  # this tutorial basis's own error


@pytest.mark.slow
@pytest.mark.parametrize("format", exporting.FORMATS)
def test_exported_shipped_basis(format, tmp_path):
    binary = [[25, 0.2, 0.9, 0, 0, 0.9, 0]]
    patch = next(patch for patch in Basis.load("4s").patches if patch.domain.contains(binary))
    analysis = Analysis(masses=np.clip([23, 27], *patch.domain.chirp_mass))
    path = tmp_path / "basis.hdf5"
    basis = Basis("4s", (patch,)) if format == "legacy" else Basis.load("4s")
    export(basis, path, format, 4, 20, 512)
    paths = dict(linear_matrix=str(path), quadratic_matrix=str(path))
    stock = analysis.stock(**(folder_arguments(path) if format == "legacy" else paths))
    assert_same(analysis.ours(basis=basis), stock)
