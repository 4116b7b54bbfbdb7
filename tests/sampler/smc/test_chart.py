"""Whatever the chart, the cube with its density must be the user's prior."""

import bilby
import numpy as np
import pytest
import support
from bilby.core import prior as core
from bilby.gw import prior as gw

from bilby_roq_pv2.priors.compiled import allowed_share, compile_priors
from bilby_roq_pv2.priors.transform import rescale_rows
from bilby_roq_pv2.sampler.problem import Problem
from bilby_roq_pv2.sampler.smc.coordinates import choose_coordinates
from bilby_roq_pv2.sampler.smc.inverse import cubes_of
from bilby_roq_pv2.sampler.smc.moves import locate_rows

NO_SPINS = dict.fromkeys(["a_1", "a_2", "tilt_1", "tilt_2", "phi_12", "phi_jl"])
NO_MASSES = dict.fromkeys(["chirp_mass", "mass_ratio", "mass_1", "mass_2"])
NO_SKY = dict.fromkeys(["ra", "dec", "geocent_time"])
SKY = {"ra", "dec", "geocent_time", "luminosity_distance"}
SPINS = {"a_1", "a_2", "tilt_1", "tilt_2"}
TIME = core.Uniform(support.TRIGGER - 0.01, support.TRIGGER + 0.01)
#: Changes to the usual priors, the likelihood's options, and the special coordinates.
CASES = {
    "usual": ({"mass_2": core.Constraint(10, 30)}, {}, SKY | SPINS),
    "phase marginalised": (
        {"phase": 0.0},
        {"phase_marginalization": True},
        SKY | SPINS,
    ),
    "unusual shapes": (
        {
            "a_1": core.Beta(2, 5, 0, 0.3),
            "tilt_2": None,
            "cos_tilt_2": core.TruncatedGaussian(1, 1, -1, 1),
            "ra": core.Uniform(-np.pi, np.pi),
            "geocent_time": core.Gaussian(support.TRIGGER, 0.02),
            "psi": core.Uniform(0, 2),
            "phase": 0.0,
        },
        {"phase_marginalization": True},
        SKY | SPINS - {"tilt_2"} | {"cos_tilt_2"},
    ),
    "components, aligned": (
        NO_SPINS
        | NO_MASSES
        | {"mass_1": core.PowerLaw(-2, 5, 50), "mass_2": core.Uniform(3, 20)}
        | {"mass_ratio": core.Constraint(0.2, 1)}
        | {"chi_1": gw.AlignedSpin(core.Uniform(0, 0.9)), "chi_2": core.Uniform(0.1, 0.3)},
        {},
        SKY | {"mass_1", "mass_2", "chi_1"},
    ),
    "total mass, one spin, detector frame": (
        NO_MASSES
        | NO_SKY
        | {"total_mass": core.Uniform(20, 90), "symmetric_mass_ratio": core.Uniform(0.1, 0.25)}
        | {"a_1": 0.0, "zenith": core.Sine(), "azimuth": core.Uniform(0, 2 * np.pi)}
        | {"L1_time": TIME, "luminosity_distance": core.LogUniform(50, 900)},
        {"reference_frame": ["H1", "L1"], "time_reference": "L1"},
        {"total_mass", "a_2", "tilt_2", "zenith", "azimuth", "L1_time"} | {"luminosity_distance"},
    ),
    "narrow sky, no spins": (
        NO_SPINS | {"ra": core.Uniform(1, 1.1), "dec": 0.3, "phase": core.Uniform(0, 1)},
        {},
        {"geocent_time", "luminosity_distance"},
    ),
}


def coordinates_for(priors, detectors=("H1", "L1", "V1"), phase_marginalization=False, **options):
    ifos = bilby.gw.detector.InterferometerList(list(detectors))
    ifos.set_strain_data_from_zero_noise(256, 4, support.TRIGGER - 2)
    likelihood = support.full_likelihood(ifos, **options)
    likelihood.phase_marginalization = phase_marginalization
    names, fixed = priors.non_fixed_keys, {k: priors[k].peak for k in priors.fixed_keys}
    prior = compile_priors(priors, names, fixed)
    return choose_coordinates(Problem(likelihood, prior, (*names, *fixed), 0.0), 1), prior


def locate(coordinates, prior, cubes):
    units, densities = cubes.copy(), np.empty(len(cubes))
    locate_rows(*coordinates[:2], prior, units, densities)
    return units, densities


@pytest.mark.parametrize("case", CASES)
def test_the_density_in_the_cube_is_the_prior(case):
    changes, options, special = CASES[case]
    priors, rng = support.make_priors(**changes), np.random.default_rng(1)
    coordinates, prior = coordinates_for(priors, **options)
    names = np.array(priors.non_fixed_keys)
    assert set(names[~coordinates.is_plain]) == special

    units, densities = locate(coordinates, prior, rng.random((400_000, len(names))))
    error = densities.std() / np.sqrt(len(densities))
    assert densities.mean() == pytest.approx(allowed_share(prior).value, abs=4 * error + 1e-3)
    assert error < 0.02 * densities.mean()

    # Every quantile, and the sum of every pair, which would show a false correlation.
    found = units[densities > 0]
    weights = densities[densities > 0] / densities.sum()
    expected = rng.random((100_000, len(names)))
    expected = expected[rescale_rows(prior, expected)[1]]
    noise = np.sqrt(np.sum(weights**2) + 1 / len(expected))
    for i, j in zip(*np.triu_indices(len(names)), strict=True):
        shares = np.histogram(found[:, i] + found[:, j], 10, (0, 2), weights=weights)[0]
        wanted = np.histogram(expected[:, i] + expected[:, j], 10, (0, 2))[0] / len(expected)
        assert np.abs(np.cumsum(shares - wanted)).max() < 2.5 * noise, (names[i], names[j])


def test_phi_jl_is_counted_in_the_middle_of_the_band():
    priors = support.make_priors(a_2=0.0, mass_ratio=core.Uniform(0.2, 1))
    coordinates, prior = coordinates_for(priors)
    names, turn = priors.non_fixed_keys, 2 * np.pi
    cubes = np.random.default_rng(3).random((60, len(names)))
    units, densities = locate(coordinates, prior, cubes)
    found = dict(zip(names, rescale_rows(prior, units[densities > 0])[0].T, strict=True))
    shifts = cubes[densities > 0, names.index("phi_jl")] * turn - found["phi_jl"]

    # dα/df is the rate of precession, (2 + 3q/2) J / r³, over Newton's df/dt.
    q, size, tilt = (
        found["mass_ratio"],
        found["a_1"] / (1 + found["mass_ratio"]) ** 2,
        found["tilt_1"],
    )
    eta, middle = q / (1 + q) ** 2, 20 / coordinates.chart["precession"]["slowness"][0] ** 3
    frequencies = np.linspace(20, middle, 2000)[:, None]
    v = np.cbrt(np.pi * found["chirp_mass"] / eta**0.6 * 4.925e-6 * frequencies)
    momentum = np.hypot(eta / v + size * np.cos(tilt), size * np.sin(tilt))
    expected = np.trapezoid((2 + 1.5 * q) * momentum * v**6 / (32 / 5 * eta * v**9), v, axis=0)
    assert 30 < middle < 100 and np.ptp(expected) > 3
    assert np.abs(np.angle(np.exp(1j * (shifts - expected)))).max() < 0.02


@pytest.mark.parametrize("case", CASES)
def test_the_inverse_finds_the_cube_again(case):
    changes, options, _ = CASES[case]
    coordinates, prior = coordinates_for(support.make_priors(**changes), **options)
    cubes = np.random.default_rng(3).random((1000, len(prior.dimensions)))
    units, densities = locate(coordinates, prior, cubes)
    values = rescale_rows(prior, units[densities > 0])[0]
    assert len(values) > 20
    # A GPS time is known only to 2e-7 s.
    assert cubes_of(coordinates.chart, prior, values) == pytest.approx(
        cubes[densities > 0], abs=1e-4
    )


@pytest.mark.parametrize("detectors", [("L1",), ("V1", "H1", "L1"), ("ET",)], ids=str)
def test_the_coordinates_are_what_the_best_detector_measures(detectors):
    priors, rng = (
        support.make_priors(a_1=core.Uniform(0, 0.5), a_2=core.Uniform(0, 0.5)),
        np.random.default_rng(2),
    )
    coordinates, prior = coordinates_for(priors, detectors)
    names = priors.non_fixed_keys
    cubes = rng.random((300, len(names)))
    held = ["geocent_time", "tilt_1", "luminosity_distance"]
    cubes[:, [names.index(name) for name in held]] = 0.6
    units, densities = locate(coordinates, prior, cubes)
    found = dict(zip(names, rescale_rows(prior, units[densities > 0])[0].T, strict=True))

    spins = [found[f"a_{n}"] * np.cos(found[f"tilt_{n}"]) for n in (1, 2)]
    chi_eff = (spins[0] + found["mass_ratio"] * spins[1]) / (1 + found["mass_ratio"])
    np.testing.assert_allclose(chi_eff, 0.1, atol=1e-6)
    ifo = bilby.gw.detector.InterferometerList(list(detectors))[len(detectors) // 2]
    arrivals, seen = [], []
    for row in support.rows(found):
        sky, cosine = (row["ra"], row["dec"], row["geocent_time"]), np.cos(row["theta_jn"])
        arrivals.append(row["geocent_time"] + ifo.time_delay_from_geocenter(*sky))
        plus, cross = (ifo.antenna_response(*sky, row["psi"], mode) for mode in ("plus", "cross"))
        response = plus * (1 + cosine**2) / 2 - 1j * cross * cosine
        if abs(response) > 0.4:
            seen.append(abs(response) / row["luminosity_distance"])
    assert np.ptp(arrivals) < 1e-5
    np.testing.assert_allclose(seen, np.mean(seen), rtol=0.04)
