import pickle

import bilby
import numpy as np
import pytest
from bilby.core.prior import Constraint, Gaussian, PriorDict, Sine, Uniform
from bilby.gw.conversion import convert_to_lal_binary_black_hole_parameters as to_lal
from bilby.gw.prior import BBHPriorDict
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import ks_2samp

from bilby_roq_pv2.priors.domain import (
    IncompletePriorError,
    binaries_of,
    draw_priors,
    prior_domain,
)

SPINS = dict(a_1=Uniform(0, 0.9), a_2=Uniform(0, 0.4), tilt_1=Sine(), tilt_2=Sine())
MASSES = dict(chirp_mass=Uniform(10, 20), mass_ratio=Uniform(0.25, 1))


def in_plane_priors():
    from bilby.gw.prior import AlignedSpin, ConditionalChiInPlane

    spins = {}
    for body in "12":  # the conditional prior comes first on purpose
        spins[f"chi_{body}_in_plane"] = ConditionalChiInPlane(0, 0.8, name=f"chi_{body}_in_plane")
        spins[f"chi_{body}"] = AlignedSpin(Uniform(0, 0.8), name=f"chi_{body}", num_interp=1000)
    return MASSES | spins


def joint_priors():
    joint = bilby.core.prior.MultivariateGaussianDist(
        ["mass_1", "mass_2"], mus=[30, 20], covs=[[1, -0.5], [-0.5, 1]]
    )
    return {
        name: bilby.core.prior.MultivariateGaussian(joint, name) for name in joint.names
    } | SPINS


CASES = {
    "usual": lambda: MASSES | SPINS | dict(mass_2=Constraint(8, 100)),
    "components": lambda: dict(mass_1=Uniform(5, 40), mass_2=Uniform(10, 30)) | SPINS,
    "narrow constraint": lambda: (
        dict(mass_1=Uniform(1, 3), mass_2=Uniform(1, 3), chirp_mass=Constraint(1.4, 1.45)) | SPINS
    ),
    "eta": lambda: (
        dict(total_mass=Uniform(30, 60), symmetric_mass_ratio=Uniform(0.16, 0.25)) | SPINS
    ),
    "aligned": lambda: MASSES | dict(chi_1=Uniform(-0.7, 0.5), chi_2=0.1),
    "gaussian": lambda: dict(chirp_mass=Gaussian(20, 0.5), mass_ratio=0.5) | SPINS,
    "conditional": in_plane_priors,
}


@pytest.mark.parametrize("case", CASES)
def test_draws_follow_bilbys_and_the_domain_encloses_them(case):
    priors = BBHPriorDict(CASES[case]())
    ours, domain = draw_priors(priors, 2000, seed=1), prior_domain(priors, to_lal)
    bilby.core.utils.random.seed(2)
    theirs = priors.sample(2000)
    assert set(ours) == set(theirs)
    for key in ours:
        assert ks_2samp(ours[key], theirs[key]).pvalue > 1e-4, key
    unfenced = type(domain)(**{**vars(domain), "fence": "none"})
    assert unfenced.contains(binaries_of(theirs, to_lal)).all()


@pytest.mark.parametrize("make", [CASES["usual"], in_plane_priors, joint_priors])
def test_drawing_is_seeded_and_changes_nothing(make):
    priors = BBHPriorDict(make())
    before = pickle.dumps(dict(priors)), bilby.core.utils.random.rng.bit_generator.state
    first, again, other = (draw_priors(priors, 50, seed) for seed in (1, 1, 2))
    assert before == (pickle.dumps(dict(priors)), bilby.core.utils.random.rng.bit_generator.state)
    assert all(np.array_equal(first[key], again[key]) for key in first)
    assert not any(np.array_equal(first[key], other[key]) for key in first)


def test_joint_priors_keep_their_correlation():
    draws = draw_priors(joint_priors(), 2000, seed=0)
    assert np.corrcoef(draws["mass_1"], draws["mass_2"])[0, 1] == pytest.approx(-0.5, abs=0.06)


def test_plain_dicts_and_numbers():
    priors = dict(a=np.float32(0.5), b=3, c=Uniform(0, 1), recalib_H1_phase_0=Gaussian(0, 1))
    draws = draw_priors(priors | dict(d=Constraint(0, 1)), 7, seed=0)
    assert {key: values.shape for key, values in draws.items()} == dict.fromkeys(priors, (7,))
    assert (draws["b"] == 3).all() and priors["b"] == 3 and isinstance(priors["b"], int)


def test_stated_limits_and_corners_are_exact():
    domain = prior_domain(BBHPriorDict(CASES["usual"]()), to_lal)
    assert (domain.chirp_mass, domain.mass_ratio) == ((10, 20), (0.25, 1))
    assert (domain.maximum_spin, domain.component_mass[0]) == ((0.9, 0.4), 8)
    narrow = prior_domain(BBHPriorDict(CASES["narrow constraint"]()), to_lal)
    assert narrow.chirp_mass == (1.4, 1.45)
    eta = prior_domain(CASES["eta"](), to_lal)
    assert eta.mass_ratio == pytest.approx((0.25, 1), rel=1e-5)
    assert eta.chirp_mass == pytest.approx((30 * 0.16**0.6, 60 * 0.25**0.6), rel=1e-8)
    assert prior_domain(CASES["aligned"](), to_lal).maximum_spin == (0.7, 0.1)


def test_a_constraint_that_bilby_ignores_does_not_narrow_the_domain():
    priors = PriorDict(CASES["narrow constraint"]())  # which has no conversion to chirp mass
    assert prior_domain(priors, to_lal).chirp_mass == pytest.approx((2**-0.2, 3 * 2**-0.2))


@pytest.mark.parametrize("distance", ["luminosity_distance", "redshift"])
def test_source_frame_masses(distance):
    reach = Uniform(0.01, 1) if distance == "redshift" else Uniform(50, 3000)
    priors = dict(mass_1_source=Uniform(20, 30), mass_2_source=15.0, **{distance: reach}) | SPINS
    draws = draw_priors(priors, 3, seed=0)
    converted = to_lal(draws)[0]
    expected = bilby.gw.conversion.component_masses_to_chirp_mass(
        converted["mass_1"], converted["mass_2"]
    )
    np.testing.assert_allclose(binaries_of(draws, to_lal)[:, 0], expected, rtol=1e-6)
    assert prior_domain(priors, to_lal).chirp_mass[1] > expected.max()


@pytest.mark.parametrize("larger", [max, lambda a, b: np.max([a, b])], ids=["raises", "silent"])
def test_a_conversion_that_is_not_vectorised(larger):
    def conversion(parameters):
        return to_lal(parameters | dict(chirp_mass=larger(parameters["x"], parameters["y"])))

    draws = draw_priors(dict(x=Uniform(5, 9), y=Uniform(5, 9), mass_ratio=0.5) | SPINS, 20, seed=0)
    np.testing.assert_allclose(
        binaries_of(draws, conversion)[:, 0], np.fmax(draws["x"], draws["y"])
    )


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    masses=st.tuples(st.floats(5, 50), st.floats(5, 50)),
    spins=st.tuples(st.floats(0, 0.99), st.floats(0, 0.99)),
    tilts=st.tuples(st.floats(0, np.pi), st.floats(0, np.pi)),
)
def test_binaries_match_lal(masses, spins, tilts):
    import lal
    import lalsimulation

    names = ("mass_1", "mass_2", "a_1", "a_2", "tilt_1", "tilt_2")
    binary = binaries_of(dict(zip(names, masses + spins + tilts, strict=True)), None)[0]
    vectors = [(a * np.sin(t), 0.0, a * np.cos(t)) for a, t in zip(spins, tilts, strict=True)]
    chi_1, chi_2, chi_p, *_ = lalsimulation.SimIMRPhenomPCalculateModelParametersFromSourceFrame(
        *(mass * lal.MSUN_SI for mass in masses),
        *(20.0, 0.0, 0.3),
        *vectors[0],
        *vectors[1],
        lalsimulation.IMRPhenomPv2_V,
    )
    aligned = (chi_1, chi_2) if masses[0] >= masses[1] else (chi_2, chi_1)
    np.testing.assert_allclose(
        binary[1:5], (min(masses) / max(masses), *aligned, chi_p), atol=1e-12
    )


def test_bad_priors_are_named():
    with pytest.raises(IncompletePriorError, match="a_1, a_2"):
        prior_domain(MASSES, to_lal)
    with pytest.raises(IncompletePriorError, match="determine mass_1"):
        prior_domain(BBHPriorDict(dict(mass_ratio=0.5, mass_2=Constraint(1, 9)) | SPINS), to_lal)
    with pytest.raises(ValueError, match="physical"):
        prior_domain(MASSES | SPINS | dict(a_1=1.5), to_lal)
    with pytest.raises(ValueError, match="obey the constraints on mass_2"):
        draw_priors(BBHPriorDict(MASSES | dict(mass_2=Constraint(500, 600))), 10, seed=0)
