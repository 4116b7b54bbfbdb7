"""Neutron stars, natively: the likelihood, bilby's ways to give tides, and the samplers."""

import functools
import subprocess
import sys

import bilby
import numpy as np
import pandas as pd
import pytest
from bilby.core.prior import Constraint, Uniform
from bilby.gw import conversion
from bilby.gw.prior import BNSPriorDict
from support import (
    assert_within_tolerance,
    full_likelihood,
    lal_case,
    make_generator,
    prior_draws,
    share_of_tolerance,
)

from bilby_roq_pv2 import (
    PrecessingROQLikelihood,
    binary_neutron_star_pv2,
    generate_all_bns_parameters,
)
from bilby_roq_pv2.priors.compiled import allowed_share, compile_priors
from bilby_roq_pv2.priors.domain import draw_priors
from bilby_roq_pv2.priors.transform import rescale_rows

FIRST, SECOND = "IMRPhenomPv2_NRTidal", "IMRPhenomPv2_NRTidalv2"
STARS = (1.5, 1.3, 40, 0.4, 1.0, 2.0, 0.3, 2.0, 0.4, 0.9, 1.1, 300, 700)
NO_LAMBDAS = {"lambda_1": None, "lambda_2": None}
TILDES = {"lambda_tilde": Uniform(0, 2000), "delta_lambda_tilde": Uniform(-500, 500)}
POSITIVE = {"lambda_1": Constraint(0, 5000), "lambda_2": Constraint(0, 5000)}
#: The lighter star is torn apart at 200 Hz.
EARLY_TAPER = {"mass_ratio": 0.3, "lambda_1": 5000.0, "lambda_2": 5000.0}


@functools.cache
def case(approximant=SECOND, names=("H1", "L1"), **signal):
    """8 s from 60 Hz, which the bases from 20 Hz serve too."""
    signal = {"chirp_mass": 1.487} | signal
    data = {"names": names, "duration": 8, "minimum_frequency": 60, "sampling_frequency": 4096}
    ifos, generator, priors, injection = lal_case(approximant, "128s", None, signal, **data)
    priors["chirp_mass"] = Uniform(1.485, 1.49)
    return ifos, generator, priors, injection


def changed(priors, changes):
    return BNSPriorDict({k: v for k, v in (dict(priors) | changes).items() if v is not None})


@functools.cache
def likelihood():
    ifos, generator, priors, _ = case()
    return PrecessingROQLikelihood(ifos, generator, priors=priors)


@pytest.mark.parametrize(("name", "signal"), [(FIRST, {}), (SECOND, {}), (SECOND, EARLY_TAPER)])
def test_a_shipped_basis_serves_both_versions(name, signal):
    ifos, generator, priors, injection = case(name, **signal)
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors)
    assert ours.weights.basis_name.startswith("128s_tidal")
    assert_within_tolerance(ours, full_likelihood(ifos, generator), priors, injection)
    assert ours.counts["roq"] > 0.95 * sum(ours.counts.values())


@pytest.mark.parametrize(
    "outside", [{"lambda_2": 5001.0}, {"lambda_1": 3e5}, {"a_1": 0.95}, {"chirp_mass": 30.0}]
)
def test_what_no_basis_holds_takes_the_fallback(outside):
    (ifos, generator, _, injection), ours = case(), likelihood()
    before = ours.counts["roq"]
    points = [injection, injection | outside]
    assert share_of_tolerance(ours, full_likelihood(ifos, generator), points) <= 1
    assert ours.counts["roq"] == before + 1


def test_the_log_counts_large_lambdas_in_the_fallbacks_share(messages):
    ifos, generator, priors, _ = case()
    changes = {"lambda_1": Uniform(0, 10_000), "mass_ratio": Uniform(0.5, 1)}
    PrecessingROQLikelihood(ifos, generator, priors=changed(priors, changes))
    (line,) = (line for line in messages if "The fallback serves" in line)
    assert float(line.split("serves ")[-1].split("%")[0]) == pytest.approx(50, abs=3)


@pytest.mark.parametrize("name", [None, SECOND])
@pytest.mark.parametrize("backend", ["numba", "lal"])
def test_the_source_model_is_bilbys(name, backend):
    arguments, f = {"waveform_approximant": name} if name else {}, np.arange(8193) / 2
    ours = binary_neutron_star_pv2(f, *STARS, backend=backend, **arguments)
    theirs = bilby.gw.source.lal_binary_neutron_star(f, *STARS, **arguments)
    for mode, values in theirs.items():
        np.testing.assert_allclose(ours[mode], values, 1e-9, 1e-12 * np.abs(values).max())


def test_at_nodes_the_source_model_is_bilbys_roq_model():
    nodes = {"frequency_nodes_linear": [21.0, 90.5, 1900], "frequency_nodes_quadratic": [21.0, 800]}
    arguments = nodes | {"waveform_approximant": SECOND, "reference_frequency": 20.0}
    ours = binary_neutron_star_pv2(None, *STARS, **arguments)
    binary = (*STARS[:9], *STARS[11:], *STARS[9:11])
    theirs = bilby.gw.source.binary_neutron_star_roq(None, *binary, **arguments)
    for kind, modes in theirs.items():
        for mode, values in modes.items():
            np.testing.assert_allclose(ours[kind][mode], values, rtol=1e-9)


@pytest.mark.parametrize(
    ("stars", "arguments", "message"),
    [
        (STARS, {"waveform_approximant": "IMRPhenomPv2"}, f"only {FIRST} or {SECOND}"),
        (STARS, {"dQuadMon1": 3.0}, "dQuadMon1"),
        ((*STARS[:-1], -1), {}, "lambda_2 is -1.0: it must not be negative"),
    ],
)
def test_the_source_model_refuses_by_name(stars, arguments, message):
    with pytest.raises(ValueError, match=message):
        binary_neutron_star_pv2(np.arange(513.0), *stars, **arguments)


def test_the_likelihood_takes_our_source_model_and_its_default():
    ifos, generator, priors, injection = case(FIRST)
    convert = generator.parameter_conversion
    own = make_generator(ifos, binary_neutron_star_pv2, convert, waveform_approximant=None)
    ours = PrecessingROQLikelihood(ifos, own, priors=priors)
    assert share_of_tolerance(ours, full_likelihood(ifos, generator), [injection]) <= 1


def test_a_quadrupole_flag_is_honoured_through_lal():
    ifos, generator, priors, injection = case()
    flagged = make_generator(
        ifos,
        generator.frequency_domain_source_model,
        generator.parameter_conversion,
        waveform_approximant=SECOND,
        dQuadMon1=3.0,
    )
    ours, full = (
        PrecessingROQLikelihood(ifos, flagged, priors=priors),
        full_likelihood(ifos, flagged),
    )
    assert share_of_tolerance(ours, full, [injection, *prior_draws(priors, 3)]) <= 1
    assert ours.log_likelihood_ratio(injection) < likelihood().log_likelihood_ratio(injection) - 1


@pytest.mark.parametrize(
    "changes",
    [
        TILDES | POSITIVE,
        NO_LAMBDAS | {"lambda_tilde": Uniform(0, 2000), "lambda_2": Constraint(0, 5000)},
        {"lambda_2": Constraint(0, 3000)},
        {"lambda_tilde": Constraint(100, 900), "delta_lambda_tilde": Constraint(-50, 200)},
    ],
    ids=lambda changes: "+".join(changes),
)
def test_compiled_constraints_on_tides_are_bilbys(changes):
    priors = changed(case()[2], changes)
    sampled = [name for name in priors.non_fixed_keys]
    compiled = compile_priors(priors, sampled, {})
    values, allowed = rescale_rows(
        compiled, np.random.default_rng(1).random((20_000, len(sampled)))
    )
    wanted = priors.evaluate_constraints(dict(zip(sampled, values.T, strict=True))) > 0
    assert np.array_equal(allowed, wanted) and 0.02 < wanted.mean() < 0.7
    assert allowed_share(compiled).value == pytest.approx(wanted.mean(), abs=0.012)


@pytest.mark.parametrize("changes", [{}, TILDES | POSITIVE, {"lambda_1": 0.0}], ids=len)
def test_derived_columns_are_bilbys_and_keep_each_rows_likelihood(changes):
    priors, ours = changed(case()[2], changes), likelihood()
    samples = pd.DataFrame(draw_priors(priors, 12, 1))
    derived = generate_all_bns_parameters(samples.copy(), ours, priors)
    theirs = conversion.generate_all_bns_parameters(samples.copy(), ours, priors)
    assert list(derived) == list(theirs) and "delta_lambda_tilde" in derived
    for name in theirs.select_dtypes("number"):
        np.testing.assert_allclose(derived[name], theirs[name], 1e-4, 1e-4, err_msg=name)
    wanted = ours.log_likelihood_ratio_batch(samples)
    assert ours.log_likelihood_ratio_batch(derived) == pytest.approx(wanted, rel=1e-5, abs=1e-4)
    row = ours.log_likelihood_ratio(dict(derived.iloc[3]))
    assert row == pytest.approx(wanted[3], rel=1e-5, abs=1e-4)


EQUATION_OF_STATE = {
    **{f"eos_spectral_pca_gamma_{index}": Uniform(-0.5, 0.5) for index in range(4)},
    "eos_check": Constraint(0.5, 1.5),
    "mass_ratio": Uniform(0.8, 1),
}
LOVE = {
    "lambda_symmetric": Uniform(100, 900),
    "binary_love_uniform": Uniform(0.3, 0.7),
    "mass_ratio": Uniform(0.8, 1),
}


@pytest.mark.parametrize("changes", [EQUATION_OF_STATE, LOVE], ids=["eos", "love"])
def test_bilbys_other_ways_to_give_tides_go_through_python(changes):
    ifos, generator, priors, injection = case()
    priors = changed(priors, NO_LAMBDAS | changes)
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors)
    assert ours.compiled(priors.non_fixed_keys) is None
    given = {
        name: prior for name, prior in priors.items() if name in changes and name != "mass_ratio"
    }
    middle = {k: p.rescale(0.5) for k, p in given.items() if not isinstance(p, Constraint)}
    point = {k: v for k, v in injection.items() if k not in NO_LAMBDAS} | middle
    assert generator.parameter_conversion(point)[0]["lambda_2"] > 50
    before = ours.counts["roq"]
    assert share_of_tolerance(ours, full_likelihood(ifos, generator), [point]) <= 1
    assert ours.counts["roq"] == before + 1


@pytest.mark.parametrize(
    "sampler", ["smc_roq", pytest.param("dynesty_roq", marks=pytest.mark.slow)]
)
def test_a_compiled_run_keeps_to_the_constraints_on_lambda(sampler, tmp_path, messages):
    ifos, generator, priors, injection = case()
    free = {name: priors[name] for name in ("mass_ratio", "geocent_time", "phase")}
    free["mass_ratio"], time = Uniform(0.8, 0.9), injection["geocent_time"]
    free["geocent_time"] = Uniform(time - 1e-3, time + 1e-3)
    fixed = {name: value for name, value in injection.items() if name not in NO_LAMBDAS}
    priors = BNSPriorDict(fixed | free | TILDES | POSITIVE)
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors, phase_marginalization=True)
    options = {"nlive": 100, "naccept": 10} if sampler == "dynesty_roq" else {}
    result = bilby.run_sampler(
        ours,
        priors,
        sampler=sampler,
        outdir=str(tmp_path),
        save=False,
        seed=1,
        conversion_function=conversion.generate_all_bns_parameters,
        **options,
    )
    posterior = result.posterior
    assert not any("WARNING" in line for line in messages), messages
    assert any("bilby_roq_pv2.generate_all_bns_parameters" in line for line in messages)
    assert posterior[["lambda_1", "lambda_2"]].min().min() > 0
    truth = conversion.generate_all_bns_parameters(injection)["lambda_tilde"]
    spread = posterior["lambda_tilde"].std()
    assert abs(posterior["lambda_tilde"].median() - truth) < 3 * spread < 600
    # The phase was marginalised, so the row's lnL does not depend on the one drawn for it.
    again = ours.log_likelihood_ratio_batch(posterior)
    assert again == pytest.approx(posterior["log_likelihood"].to_numpy(), abs=2e-3)


def test_black_holes_compile_and_read_nothing_for_tides():
    script = """
import sys
from support import make_data, make_generator, make_priors
from bilby_roq_pv2 import PrecessingROQLikelihood
from bilby_roq_pv2.basis import recipe
from bilby_roq_pv2.waveform.phenom_d import tides
ifos, injection = make_data(sampling_frequency=1024.0)
ours = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=make_priors())
ours.log_likelihood_ratio(injection)
assert not any("nrtidal" in name for name in sys.modules)
assert not any(getattr(one, "signatures", ()) for one in vars(tides).values()
               if getattr(one, "__module__", "") == tides.__name__)
assert recipe._shipped.cache_info().currsize == 7
"""
    subprocess.run(
        [sys.executable, "-c", f"import sys; sys.path[:0] = {sys.path}{script}"], check=True
    )
