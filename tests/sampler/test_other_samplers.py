"""bilby_mcmc and nessai, with process pools, against a sum of bilby's likelihood over a grid."""

import copy

import bilby
import numpy as np
import pytest
import support
from bilby.core.prior import Uniform
from scipy.special import logsumexp, softmax

from bilby_roq_pv2 import PrecessingROQLikelihood, generate_all_bbh_parameters

RANGES = {"chirp_mass": (16.95, 17.05), "luminosity_distance": (400.0, 1400.0)}
CELLS = 40
OPTIONS = {
    "bilby_mcmc": {
        "nsamples": 300,
        "nensemble": 2,
        "L1steps": 20,
        "proposal_cycle": "default_noNFnoGMnoKD",
        "initial_sample_dict": {"chirp_mass": 17.0, "luminosity_distance": 800.0},
        "printdt": 3,
        "check_point_plot": False,
    },
    "nessai": {"nlive": 300, "plot": False, "seed": 1, "analytic_priors": True},
    "inessai": {"nlive": 500, "min_samples": 100, "plot": False, "seed": 1},
}


@pytest.fixture(scope="module")
def analysis():
    """Ours, its priors, bilby's likelihood, and the grid's ln Z, means and standard deviations."""
    ifos, injection = support.make_data(("H1", "L1"), sampling_frequency=512.0, snr=14)
    free = {name: Uniform(*ends) for name, ends in RANGES.items()}
    priors = bilby.gw.prior.BBHPriorDict(injection | free | {"phase": Uniform(0, 2 * np.pi)})
    full = support.full_likelihood(ifos, priors=copy.deepcopy(priors), phase_marginalization=True)
    generator = support.make_generator(ifos)
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors, phase_marginalization=True)
    middles = (np.arange(CELLS) + 0.5) / CELLS
    axes = np.meshgrid(*(prior.rescale(middles) for prior in free.values()))
    grid = {name: axis.ravel() for name, axis in zip(free, axes, strict=True)}
    levels = [full.log_likelihood_ratio(injection | row) for row in support.rows(grid)]
    weights = softmax(levels)
    moments = {
        name: (weights @ values, np.sqrt(np.cov(values, aweights=weights, ddof=0)))
        for name, values in grid.items()
    }
    for name, (_, width) in moments.items():
        assert width > np.ptp(RANGES[name]) / CELLS  # or the grid is too coarse to judge
    return ours, priors, full, logsumexp(levels) - np.log(len(levels)), moments


@pytest.mark.slow
@pytest.mark.parametrize("sampler", OPTIONS)
def test_with_a_pool(analysis, sampler, tmp_path):
    if "nessai" in sampler:
        pytest.importorskip("nessai_bilby")
    ours, priors, full, log_evidence, moments = analysis
    bilby.core.utils.random.seed(1)
    before = sum(ours.counts.values())
    result = bilby.run_sampler(
        ours,
        copy.deepcopy(priors),
        sampler=sampler,
        npool=2,
        outdir=str(tmp_path),
        conversion_function=generate_all_bbh_parameters,
        save="hdf5",
        **OPTIONS[sampler],
    )
    posterior = bilby.read_in_result(tmp_path / "label_result.hdf5").posterior
    # The pool's processes made most of the calls.
    steps = OPTIONS[sampler].get("L1steps")
    least = steps * len(posterior) if steps else result.num_likelihood_evaluations
    assert sum(ours.counts.values()) - before < least
    for name, (mean, width) in moments.items():
        assert abs(posterior[name].mean() - mean) < 0.25 * width
        assert 0.8 < posterior[name].std() / width < 1.25
    for row in posterior.sample(20, random_state=1).to_dict("records"):
        assert abs(row["log_likelihood"] - full.log_likelihood_ratio(row)) < 0.01
    if "nessai" in sampler:
        assert abs(result.log_bayes_factor - log_evidence) < 4 * result.log_evidence_err < 0.6
