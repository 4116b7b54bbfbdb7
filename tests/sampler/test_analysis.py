"""``dynesty_roq`` on the real likelihood, with all 15 parameters."""

import copy
import multiprocessing

import bilby
import numpy as np
import pytest
import support
from bilby.core.prior import Uniform
from sampler import toys

from bilby_roq_pv2 import PrecessingROQLikelihood

SHORT = {"nlive": 60, "naccept": 4, "maxmcmc": 500, "dlogz": 1, "self_check": 40}


@pytest.fixture(scope="module")
def analysis():
    ifos, injection = support.make_data(("H1", "L1"), sampling_frequency=1024.0, snr=14)
    priors = support.make_priors(chirp_mass=Uniform(16, 18), mass_ratio=Uniform(0.4, 1))
    switches = {"distance_marginalization": True, "phase_marginalization": True}
    generator = support.make_generator(ifos)
    likelihood = PrecessingROQLikelihood(ifos, generator, priors=priors, **switches)
    priors.fill_priors()
    return likelihood, priors, injection


def test_a_whole_analysis_twice(analysis, tmp_path, messages):
    likelihood, priors, injection = analysis
    first, second = (
        bilby.run_sampler(
            likelihood,
            copy.deepcopy(priors),
            sampler="dynesty_roq",
            outdir=str(tmp_path / name),
            injection_parameters=dict(injection),
            conversion_function=bilby.gw.conversion.generate_all_bbh_parameters,
            save="hdf5",
            seed=3,
            npool=2,
            **SHORT,
        )
        for name in ("first", "second")
    )
    assert first.posterior.equals(second.posterior)  # the marginalised parameters too
    assert any("bilby_roq_pv2.generate_all_bbh_parameters" in line for line in messages)
    report = bilby.read_in_result(tmp_path / "first/label_result.hdf5").meta_data["dynesty_roq"]
    assert report["walker"] == "compiled"
    assert report["routes"]["roq"] > 10 * report["compiled_chains"] > 5000
    assert report["self_check"]["samples"] == 40
    assert report["self_check"]["largest_error"] < 0.01
    for name in ("chirp_mass", "luminosity_distance"):
        assert first.posterior[name].min() < injection[name] < first.posterior[name].max()

    fixed = {name: priors[name].peak for name in priors.fixed_keys}
    points = first.nested_samples[first.search_parameter_keys].to_dict("records")
    again = [likelihood.log_likelihood_ratio(point | fixed) for point in points]
    np.testing.assert_array_equal(first.nested_samples["log_likelihood"], again)
    columns = dict(first.posterior[first.search_parameter_keys])
    expected = priors.ln_prob(columns, axis=0)
    np.testing.assert_allclose(first.posterior["log_prior"], expected, atol=0.01)


@pytest.mark.filterwarnings("ignore:The sampling was stopped short")
def test_the_likelihood_travels_to_a_pool(analysis, tmp_path):
    likelihood, priors, _ = analysis
    options = SHORT | {"maxiter": 400, "self_check": 0}
    with multiprocessing.get_context("fork").Pool(2) as pool:
        result = toys.run(tmp_path, likelihood, priors, pool=pool, **options)
    assert result.meta_data["dynesty_roq"]["compiled_chains"] > 100
    samples = result.nested_samples.assign(**{k: priors[k].peak for k in priors.fixed_keys})
    again = likelihood.log_likelihood_ratio_batch(samples)
    np.testing.assert_allclose(samples["log_likelihood"], again, rtol=1e-12)


def test_a_point_without_a_waveform_raises_as_under_bilbys_walker(analysis, tmp_path):
    likelihood, priors, _ = analysis
    priors = copy.deepcopy(priors)
    priors["a_1"] = Uniform(0, 1.002)
    bilby.core.utils.random.seed(1)
    sampler = toys.make(tmp_path, likelihood, priors, **SHORT)
    with pytest.raises(ValueError, match="no IMRPhenomPv2 waveform"):
        sampler.run_sampler()
