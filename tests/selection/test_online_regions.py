"""With basis=None, the online analysis's priors for neutron stars are served."""

import bilby
import numpy as np
import pytest
from bilby.core.prior import Cosine, Sine, Uniform
from bilby.gw.conversion import convert_to_lal_binary_neutron_star_parameters as with_tides
from bilby.gw.prior import UniformInComponentsChirpMass, UniformInComponentsMassRatio
from support import TRIGGER, assert_within_tolerance, full_likelihood, lal_case

from bilby_roq_pv2 import PrecessingROQLikelihood
from bilby_roq_pv2.selection.choice import choose_basis
from bilby_roq_pv2.waveform.approximants import get_model

TIDAL = "IMRPhenomPv2_NRTidalv2"


def online_priors(chirp_mass, waveform):
    """About a trigger's chirp mass, with no limit on the component masses."""
    width = 0.01 if chirp_mass < 2 else 0.1
    lowest_ratio, spin = (0.125, 0.4) if waveform == TIDAL else (0.06, 0.99)
    turn = {name: Uniform(0, 2 * np.pi) for name in ("phi_12", "phi_jl", "phase", "ra")}
    tides = {name: Uniform(0, 5000) for name in ("lambda_1", "lambda_2") if waveform == TIDAL}
    others = dict(
        chirp_mass=UniformInComponentsChirpMass(chirp_mass - width, chirp_mass + width),
        mass_ratio=UniformInComponentsMassRatio(lowest_ratio, 1),
        **{name: Uniform(0, spin) for name in ("a_1", "a_2")},
        **{name: Sine() for name in ("tilt_1", "tilt_2", "theta_jn")},
        psi=Uniform(0, np.pi),
        dec=Cosine(),
        geocent_time=Uniform(TRIGGER - 0.1, TRIGGER + 0.1),
        luminosity_distance=Uniform(1, 500),
    )
    return bilby.gw.prior.BBHPriorDict(turn | tides | others)


def choice_for(priors, waveform, lowest=20):
    conversion = with_tides if "Tidal" in waveform else None
    model = get_model(waveform)
    return choose_basis(None, priors, conversion, lowest, 4096, model=model, may_build=False)


@pytest.mark.parametrize("chirp_mass", [0.93, 1.005, 1.2, 1.4, 1.7, 2.1, 3.0, 3.9])
def test_a_prior_with_tides_needs_no_build(chirp_mass):
    choice = choice_for(online_priors(chirp_mass, TIDAL), TIDAL)
    assert not choice.unbuilt and choice.fallback_share == 0


@pytest.mark.parametrize("name", ["128s_tidal", "128s_tidal_lowspin"])
@pytest.mark.parametrize("waveform", ["IMRPhenomPv2_NRTidal", TIDAL])
def test_bilby_pipes_priors_with_tides_need_no_build(name, waveform):
    files = pytest.importorskip("bilby_pipe.input").Input.get_default_prior_files()
    choice = choice_for(bilby.gw.prior.BNSPriorDict(files[name]), waveform)
    assert choice.basis.name == "128s_tidal" and choice.fallback_share == 0


def test_only_lighter_binaries_are_built_with_tides():
    (light,) = choice_for(online_priors(0.87, TIDAL), TIDAL).unbuilt
    assert light.chirp_mass == (0.86, 0.88) and light.maximum_spin == (0.4, 0.4)
    heavy = choice_for(online_priors(5.0, TIDAL), TIDAL)
    assert not heavy.unbuilt and heavy.fallback_share == 1


def test_a_band_that_holds_only_the_taper_is_left_to_the_fallback():
    # A chirp mass of 3.9, a mass ratio of 1/8 and the stiffest primary: the taper is from 63 Hz.
    binary = np.array([[3.9, 0.126, 0, 0, 0, 0, 0]])
    for lowest, is_held in ((40, True), (66, False)):
        patches = choice_for(online_priors(3.9, TIDAL), TIDAL, lowest).basis.patches
        assert any(patch.domain.contains(binary)[0] for patch in patches) == is_held


def test_stars_that_are_too_stiff_count_as_the_fallbacks_and_get_no_build():
    priors = online_priors(1.2, TIDAL)
    del priors["lambda_1"], priors["lambda_2"]
    priors.update(lambda_symmetric=Uniform(1000, 5000), lambda_antisymmetric=Uniform(0, 1000))
    assert choice_for(priors, TIDAL).fallback_share == pytest.approx(1 / 8, abs=0.02)
    light = online_priors(0.87, TIDAL)
    light["lambda_1"] = Uniform(6000, 9000)
    assert not choice_for(light, TIDAL).unbuilt


@pytest.mark.parametrize("chirp_mass", [1.41, 2.14, 3.0, 6.0, 20.9])
def test_a_prior_from_a_mass_ratio_of_six_hundredths_needs_no_build(chirp_mass):
    choice = choice_for(online_priors(chirp_mass, "IMRPhenomPv2"), "IMRPhenomPv2")
    # 4,096 draws give the share to 0.005. The benchmark measures it on 60,000.
    assert not choice.unbuilt and choice.fallback_share == pytest.approx(0.089, abs=0.012)


@pytest.mark.parametrize(
    "binary",
    [
        {"a_1": 0.9, "tilt_1": 0.2},  # on a basis
        {"a_1": 0.6, "tilt_1": 2.7},  # behind the fence, on the coarser lattice
        {"a_1": 0.99, "tilt_1": 1.5},  # winding fast, on the finer one
    ],
    ids=["basis", "fenced", "fast"],
)
def test_the_tolerance_holds_at_a_mass_ratio_of_six_hundredths(binary):
    signal = {"chirp_mass": 10.0, "mass_ratio": 0.061} | binary
    data = {"names": ["H1", "L1"], "duration": 16, "sampling_frequency": 1024}
    ifos, generator, _, injection = lal_case("IMRPhenomPv2", signal=signal, **data)
    priors = online_priors(10.0, "IMRPhenomPv2")
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors)
    before = ours.counts
    ours.log_likelihood_ratio(injection)
    route = "roq" if binary["tilt_1"] < 1 else "multiband"
    assert ours.counts == before | {route: before[route] + 1}
    assert_within_tolerance(ours, full_likelihood(ifos, generator), priors, injection, 8, 30)
    coarse, fine = ours._evaluator.engine.lattices.tilings["band_count"]
    assert coarse < fine


@pytest.mark.slow
@pytest.mark.parametrize("waveform", ["IMRPhenomPv2", TIDAL])
def test_the_tolerance_holds_on_what_is_built_for_lighter_binaries(waveform):
    signal, data = {"chirp_mass": 0.87, "a_1": 0.3}, {"names": ["H1", "L1"], "duration": 512}
    ifos, generator, _, injection = lal_case(waveform, signal=signal, **data)
    priors = online_priors(0.87, TIDAL)
    priors["chirp_mass"] = UniformInComponentsChirpMass(0.869, 0.871)
    for name in () if waveform == TIDAL else ("lambda_1", "lambda_2"):
        del priors[name]
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors)
    share = assert_within_tolerance(ours, full_likelihood(ifos, generator), priors, injection)
    print(f"RESULT {ours.meta_data['roq']}; {ours.counts}; {share:.2f} of the tolerance")
    assert ours.weights.basis_name.startswith("built-")
    assert ours.counts["roq"] > 0.95 * sum(ours.counts.values())
