"""Compiled priors against bilby's own ``rescale`` and ``evaluate_constraints``."""

from pathlib import Path

import bilby
import bilby_pipe
import numpy as np
import pytest
from bilby.core import prior as core
from bilby.gw import prior as gw
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from bilby_roq_pv2.priors.compiled import allowed_share, compile_priors
from bilby_roq_pv2.priors.tables import NotCompilable
from bilby_roq_pv2.priors.transform import rescale_rows

TAILS = np.geomspace(1e-9, 1e-2, 200)
UNITS = np.concatenate([np.random.default_rng(5).random(5000), TAILS, 1 - TAILS])


def compiled(priors):
    fixed = {name: priors[name].peak for name in priors.fixed_keys}
    return compile_priors(priors, priors.non_fixed_keys, fixed)


def values_of(prior, units=UNITS):
    return rescale_rows(compiled(core.PriorDict({"x": prior})), units[:, None])[0][:, 0]


class Squared(core.Uniform):
    """A subclass with its own ``rescale``, written for one number at a time."""

    def rescale(self, val):
        return val**2 if val < 0.7 else 0.49 + (val - 0.7) * 0.51 / 0.3


EXACT = [
    core.Uniform(-2, 5),
    core.Uniform(1126259462.3, 1126259462.5),
    core.Sine(),
    core.Sine(0.3, 2.0),
    core.Cosine(),
    core.Cosine(-0.2, 1.0),
    core.PowerLaw(2, 0, 5000),
    core.PowerLaw(-2.35, 5, 50),
    core.LogUniform(1e-3, 10),
    gw.UniformInComponentsChirpMass(25, 100),
    gw.AlignedSpin(core.Uniform(0, 0.99)),
    core.Interped(np.arange(8.0), np.array([0, 0, 1, 3, 0, 0, 2, 0.0])),
]
TABULATED = [
    core.Gaussian(0.02, 0.05),
    core.TruncatedGaussian(1, 0.3, 0, 1.2),
    core.HalfNormal(2),
    core.LogNormal(1, 0.5),
    core.Exponential(3),
    core.Beta(0.5, 3, minimum=1, maximum=2),
    core.Cauchy(0, 2),
    core.StudentT(3),
    core.Gamma(2, 1),
    core.Logistic(0, 1),
    core.SymmetricLogUniform(1e-3, 1),
    core.Triangular(0.3, 0, 1),
    gw.UniformInComponentsMassRatio(0.125, 1),
    gw.UniformInComponentsMassRatio(0.05, 1, equal_mass=True),
    Squared(0, 1),
]


def name_of(prior):
    return type(prior).__name__


@pytest.mark.parametrize("prior", EXACT, ids=name_of)
def test_exact_priors_agree_to_rounding(prior):
    expected = prior.rescale(UNITS)
    np.testing.assert_allclose(values_of(prior), expected, 1e-15, 1e-11 * np.ptp(expected))


@pytest.mark.parametrize("prior", TABULATED, ids=name_of)
def test_tabulated_priors_keep_their_density_into_the_tails(prior):
    def bilbys(units):
        return np.array([prior.rescale(u) for u in units.tolist()], dtype=float)

    units = UNITS[::5]
    np.testing.assert_allclose(values_of(prior, units), bilbys(units), rtol=2e-6, atol=1e-7)
    # The density is the inverse of the slope.
    step = 1e-3 * np.minimum(units, 1 - units)
    ours = values_of(prior, units + step) - values_of(prior, units - step)
    np.testing.assert_allclose(ours, bilbys(units + step) - bilbys(units - step), 3e-4, 1e-14)


def test_a_discrete_prior_gives_only_its_values():
    prior = core.Categorical(7)
    np.testing.assert_array_equal(values_of(prior), prior.rescale(UNITS))


@pytest.mark.parametrize("prior", EXACT + TABULATED, ids=name_of)
def test_the_ends_of_the_cube_are_finite_and_in_range(prior):
    values = values_of(prior, np.array([0.0, 1.0]))
    assert np.isfinite(values).all()
    is_symmetric = isinstance(prior, core.SymmetricLogUniform)
    minimum = -prior.maximum if is_symmetric else prior.minimum
    assert minimum <= values.min() <= values.max() <= prior.maximum


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.floats(-4, 4), st.floats(1e-3, 1e3), st.floats(1.01, 100))
def test_any_power_law_has_its_distribution(alpha, minimum, ratio):
    prior = core.PowerLaw(round(alpha, 1), minimum, minimum * ratio)
    np.testing.assert_allclose(prior.cdf(values_of(prior)), UNITS, atol=1e-9)


def assert_same_as_bilby(priors):
    names = priors.non_fixed_keys
    units = np.random.default_rng(8).random((3000, len(names)))
    values, allowed = rescale_rows(compiled(priors), units)
    expected = {name: priors[name].rescale(u) for name, u in zip(names, units.T, strict=True)}
    np.testing.assert_allclose(values.T, list(expected.values()), rtol=1e-7, atol=1e-7)
    np.testing.assert_array_equal(allowed, priors.evaluate_constraints(expected) > 0)
    return allowed.mean()


@pytest.mark.parametrize("name", ["high_mass", "4s", "8s", "16s", "32s", "64s", "128s"])
def test_the_priors_that_bilby_pipe_ships(name):
    path = Path(bilby_pipe.__file__).with_name("data_files") / f"{name}.prior"
    assert assert_same_as_bilby(gw.BBHPriorDict(filename=str(path))) > 0.1


@pytest.mark.parametrize("aligned", [False, True])
def test_the_priors_that_bilby_ships_with_a_calibration_envelope(aligned, tmp_path):
    frequency = np.geomspace(10, 2048, 50)
    levels = [1.01, 0.01, 0.96, -0.04, 1.06, 0.06]
    np.savetxt(tmp_path / "H1.txt", np.column_stack([frequency, np.outer(np.ones(50), levels)]))
    priors = gw.BBHPriorDict(aligned_spin=aligned)
    priors.update(
        gw.CalibrationPriorDict.from_envelope_file(
            str(tmp_path / "H1.txt"), 20, 1024, 10, "H1", correction_type="data"
        )
    )
    assert len(priors.non_fixed_keys) >= 30
    assert_same_as_bilby(priors)


SAMPLED = {
    "mass_1": (10, 40),
    "mass_2": (5, 25),
    "chirp_mass": (8, 25),
    "total_mass": (20, 60),
    "mass_ratio": (0.2, 1),
    "symmetric_mass_ratio": (0.15, 0.25),
}
LIMITS = {
    "mass_1": (12, 35),
    "mass_2": (7, 22),
    "chirp_mass": (9, 21),
    "total_mass": (24, 55),
    "mass_ratio": (0.3, 0.9),
    "symmetric_mass_ratio": (0.18, 0.249),
}
PAIRS = [("mass_1", "mass_2")] + [
    (mass, ratio) for mass in list(SAMPLED)[:4] for ratio in list(SAMPLED)[4:]
]


@pytest.mark.parametrize("pair", PAIRS)
def test_each_mass_constraint_in_each_parametrisation(pair):
    for constrained in LIMITS.keys() - set(pair):
        priors = gw.BBHPriorDict({name: core.Uniform(*SAMPLED[name]) for name in pair})
        priors[constrained] = core.Constraint(*LIMITS[constrained])
        assert 0.1 < assert_same_as_bilby(priors) < 0.999


def test_the_allowed_share_with_a_fixed_mass():
    priors = gw.BBHPriorDict({"a_1": core.Uniform(0, 1), "mass_2": 10.0})
    priors.update(mass_1=core.Gaussian(20, 3), mass_ratio=core.Constraint(0.5, 0.6))
    expected = np.diff(stats.norm(20, 3).cdf([10 / 0.6, 20]))[0]
    assert allowed_share(compiled(priors)).value == pytest.approx(expected, abs=0.005)


def test_a_constraint_that_bilby_ignores_is_named(monkeypatch):
    warnings = []
    monkeypatch.setattr("bilby_roq_pv2.log.logger.warning", warnings.append)
    priors = core.PriorDict({name: core.Uniform(*SAMPLED[name]) for name in PAIRS[0]})
    priors["mass_ratio"] = core.Constraint(0.5, 0.6)
    assert assert_same_as_bilby(priors) == 1
    assert "mass_ratio has no effect" in warnings[0]


class Noisy(core.Uniform):
    def rescale(self, val):
        return val + 1e-3 * np.random.default_rng(0).random(np.shape(val))


def joint():
    normal = core.MultivariateGaussianDist(["x", "y"], mus=[0, 0], sigmas=[1, 1])
    return core.PriorDict({name: core.MultivariateGaussian(normal, name) for name in "xy"})


def conditional():
    spin = gw.ConditionalChiInPlane(0, 0.9, "chi_1_in_plane")
    return gw.BBHPriorDict({"chi_1": core.Uniform(-0.9, 0.9), "chi_1_in_plane": spin})


def masses(conversion=None, **more):
    sampled = {name: core.Uniform(*SAMPLED[name]) for name in PAIRS[0]}
    return gw.BBHPriorDict(sampled | more, conversion_function=conversion)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (joint, "joint"),
        (conditional, "conditional"),
        (lambda: core.PriorDict({"x": Noisy(0, 1.1)}), "too rough"),
        (lambda: masses(lambda s: s | {"c": s["mass_1"]}, c=core.Constraint(0, 20)), "custom"),
        (lambda: masses(chi_1=core.Uniform(-1, 1), a_1=core.Constraint(0, 0.5)), "on a_1"),
    ],
)
def test_what_cannot_be_compiled_says_why(make, reason):
    with pytest.raises(NotCompilable, match=reason):
        compiled(make())


def test_compiling_leaves_bilbys_generator_alone():
    before = bilby.core.utils.random.rng.bit_generator.state
    allowed_share(compiled(masses(mass_ratio=core.Constraint(0.5, 1))))
    assert bilby.core.utils.random.rng.bit_generator.state == before
