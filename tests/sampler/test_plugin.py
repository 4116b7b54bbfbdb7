"""Whole runs of ``dynesty_roq`` on problems with known answers."""

import pickle

import bilby
import numpy as np
import pytest
from bilby.core import prior as core
from bilby.core.utils import random
from sampler import toys
from scipy import stats

from bilby_roq_pv2.log import logger

QUICK = {"nlive": 30, "naccept": 3, "dlogz": 3}


def report(result):
    return result.meta_data["dynesty_roq"]


def dynestys_results(folder):
    return pickle.loads((folder / "label_dynesty.pickle").read_bytes())


@pytest.fixture
def warnings(monkeypatch):
    messages = []
    monkeypatch.setattr(logger, "warning", messages.append)
    return messages


@pytest.mark.parametrize("npool", [1, 2])
def test_the_known_evidence_and_posterior(tmp_path, npool):
    likelihood = toys.Gaussian(**toys.PEAKS)
    runs = [
        toys.run(tmp_path / str(s), likelihood, nlive=500, naccept=20, seed=s, npool=npool)
        for s in range(8)
    ]
    pulls = [(run.log_evidence - toys.LOG_EVIDENCE) / run.log_evidence_err for run in runs]
    assert abs(np.mean(pulls)) < 3 / np.sqrt(len(runs))
    assert 0.3 < np.std(pulls) < 2
    samples = np.concatenate([run.samples for run in runs])
    for column, peak in zip(samples.T, toys.PEAKS.values(), strict=True):
        assert stats.kstest(column, stats.norm(*peak).cdf).statistic < 0.02
    # The work was done by compiled chains, not by Python or by draws from the whole prior.
    assert all(report(run)["compiled_chains"] > 3000 for run in runs)
    assert likelihood.python_calls < 50 * len(runs)
    assert all(report(run)["routes"]["roq"] > 100_000 for run in runs)


def test_with_constraints_the_evidence_is_over_the_allowed_prior(tmp_path):
    priors = bilby.gw.prior.BBHPriorDict({f"mass_{n}": core.Uniform(10, 50) for n in (1, 2)})
    priors.update(mass_ratio=core.Constraint(0, 1), x=core.Uniform(0, 1))
    likelihood = toys.Gaussian(x=(0.5, 1e-4))  # constant in the masses
    result = toys.run(tmp_path, likelihood, priors, nlive=800, naccept=20)
    assert report(result)["compiled_chains"] > 3000
    assert abs(result.log_evidence - likelihood.log_integral()) < 3 * result.log_evidence_err
    assert stats.kstest(result.samples[:, 0], stats.triang(1, 10, 40).cdf).pvalue > 0.002
    assert stats.kstest(result.samples[:, 1], stats.triang(0, 10, 40).cdf).pvalue > 0.002
    np.testing.assert_allclose(result.log_prior_evaluations, np.log(2 / 40**2), atol=0.01)


@pytest.mark.parametrize("naccept", [5, 60])
def test_chains_grow_until_naccept_steps_are_accepted(tmp_path, naccept):
    toys.run(tmp_path, nlive=300, naccept=naccept)
    late = dynestys_results(tmp_path)["proposal_stats"][-1500:-300]
    assert 0.95 < np.mean([chain["accept"] for chain in late]) / naccept < 1.4


def test_maxmcmc_caps_the_chains(tmp_path):
    result = toys.run(tmp_path, naccept=60, maxmcmc=40)
    assert report(result)["compiled_steps"] == 40 * report(result)["compiled_chains"] > 0


@pytest.mark.parametrize("npool", [1, 2])
def test_a_seed_reproduces_a_run(tmp_path, npool):
    one, again, other = (
        toys.run(tmp_path / str(index), nlive=250, npool=npool, seed=seed)
        for index, seed in enumerate([5, 5, 6])
    )
    np.testing.assert_array_equal(one.samples, again.samples)
    assert one.log_evidence == again.log_evidence != other.log_evidence
    assert report(one) == report(again)


@pytest.mark.parametrize("sample", ["rwalk", "act-walk"])
def test_the_other_walks_are_compiled_and_as_long_as_bilbys(tmp_path, sample):
    accepted = {}
    for kind, nlive in [(toys.Gaussian, 300), (toys.PythonGaussian, 40)]:
        options = {"sample": sample, "nact": 4, "nlive": nlive, "dlogz": 1}
        result = toys.run(tmp_path / kind.__name__, kind(**toys.PEAKS), **options)
        assert abs(result.log_evidence - toys.LOG_EVIDENCE) < 3 * result.log_evidence_err
        chains = dynestys_results(tmp_path / kind.__name__)["proposal_stats"][5 * nlive : -nlive]
        accepted[report(result)["walker"]] = np.mean([chain["accept"] for chain in chains])
    assert 0.8 < accepted["compiled"] / accepted["bilby"] < 1.6


def test_maxmcmc_caps_the_calls_of_rwalk(tmp_path):
    toys.run(tmp_path, sample="rwalk", nact=50, maxmcmc=30)
    late = dynestys_results(tmp_path)["ncall"][-400:-100]
    assert np.median(late) == 30


@pytest.mark.parametrize("sample", ["acceptance-walk", "rwalk"])
def test_without_a_seed_bilbys_generator_decides(tmp_path, sample):
    runs = []
    for index, seed in enumerate([3, 3, 4]):
        random.seed(seed)
        options = QUICK | {"seed": None, "sample": sample, "rejection_sample_posterior": False}
        runs.append(toys.run(tmp_path / str(index), **options))
    np.testing.assert_array_equal(runs[0].samples, runs[1].samples)
    assert runs[0].log_evidence != runs[2].log_evidence


@pytest.mark.parametrize("extension", ["json", "hdf5", "pkl"])
def test_run_sampler_gives_an_ordinary_result(tmp_path, extension):
    likelihood = toys.Gaussian(**toys.PEAKS, w=(1.0, 2.0))
    priors = {**toys.box(), "w": 3.0}
    options = {"outdir": str(tmp_path), "save": extension, "nlive": 100, "use_ratio": False}
    result = bilby.run_sampler(likelihood, priors, sampler="dynesty_roq", seed=2, **options)
    assert type(result) is bilby.result.Result
    assert "samples_to_posterior" not in vars(result)
    saved = bilby.read_in_result(str(tmp_path / f"label_result.{extension}"))
    assert saved.sampler == "dynesty_roq"
    assert report(saved)["compiled_chains"] == report(result)["compiled_chains"] > 0
    assert abs(saved.log_bayes_factor - (toys.LOG_EVIDENCE - 0.5)) < 3 * saved.log_evidence_err
    expected = [likelihood.log_likelihood(row) for row in saved.posterior.to_dict("records")]
    np.testing.assert_allclose(saved.posterior["log_likelihood"], expected, rtol=1e-13)
    np.testing.assert_allclose(saved.posterior["log_prior"], -np.log(60))


def test_the_defaults_are_bilby_pipes(tmp_path):
    from bilby_pipe.utils import SAMPLER_SETTINGS

    kind = bilby.core.sampler.get_sampler_class("dynesty_roq")
    sampler = kind(toys.Gaussian(**toys.PEAKS), toys.box(), outdir=str(tmp_path))
    for name, value in SAMPLER_SETTINGS["DynestyDefault"].items():
        if name != "check_point_plot":
            assert (vars(sampler) | sampler.kwargs)[name] == value
    assert (sampler.maxmcmc, sampler.kwargs["dlogz"]) == (5000, 0.1)


class Tilted(toys.Gaussian):
    def log_likelihood_ratio(self, parameters=None):
        return super().log_likelihood_ratio(parameters) + parameters["x"]


class Declining(toys.Gaussian):
    def compiled(self, names):
        return None


class Inconsistent(toys.Gaussian):
    def compiled(self, names):
        return toys.Gaussian(x=(0.9, 0.1)).compiled(names)


@pytest.mark.parametrize(
    ("kind", "options", "reason"),
    [
        (toys.PythonGaussian, {}, "no compiled form"),
        (toys.PythonGaussian, {"npool": 2}, "no compiled form"),
        (Tilted, {}, "its own log_likelihood_ratio"),
        (Declining, {}, "needs Python"),
        (Inconsistent, {}, "log likelihood differs"),
        (toys.Gaussian, {"sample": "unif"}, "not 'unif'"),
        (toys.Gaussian, {"ncdim": 2}, "ncdim"),
    ],
)
def test_bilbys_walker_takes_over_and_the_log_says_why(tmp_path, warnings, kind, options, reason):
    likelihood = kind(x=(0.3, 0.01), y=(0, 0.2))
    result = toys.run(tmp_path, likelihood, **QUICK, **options)
    assert (report(result)["walker"], report(result)["compiled_chains"]) == ("bilby", 0)
    assert reason in report(result)["reason"]
    assert any(reason in message for message in warnings)
    expected = likelihood.log_integral() - np.log(6) + 0.3 * (kind is Tilted)
    assert abs(result.log_evidence - expected) < 3.5 * result.log_evidence_err


def test_bilbys_zero_likelihood_is_not_mistaken_for_what_it_wraps(tmp_path):
    likelihood = bilby.core.likelihood.ZeroLikelihood(toys.Gaussian(**toys.PEAKS))
    with pytest.warns(Warning, match="plateau"):
        result = toys.run(tmp_path, likelihood)
    assert abs(result.log_evidence) < 0.05


@pytest.mark.parametrize(
    "options",
    [
        {"nlive": 2},
        {"nlive": 100.5},
        {"naccept": 0},
        {"naccept": "60"},
        {"maxmcmc": None},
        {"npool": 0},
        {"dlogz": np.nan},
        {"self_check": -1},
        {"print_method": "interval"},
        {"proposals": ["volumetric"]},
        {"periodic": [0]},
        {"blob": True},
        {"save_bounds": True},
        {"checkpoint_file": "a"},
        {"pool": 4},
    ],
    ids=str,
)
def test_options_that_cannot_work_are_refused(tmp_path, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        toys.make(tmp_path, **options)


def test_options_without_effect_are_named(tmp_path, warnings):
    toys.make(tmp_path, nact=5, bound="multi")
    assert "nact, bound" in warnings[0]


@pytest.mark.filterwarnings("ignore:The sampling was stopped short")
def test_dynestys_stopping_rules(tmp_path):
    result = toys.run(tmp_path / "a", maxiter=300, add_live=False)
    assert len(result.nested_samples) == 300
    result = toys.run(tmp_path / "b", maxcall=5000)
    assert 5000 <= result.num_likelihood_evaluations < 5400
    result = toys.run(tmp_path / "c", logl_max=-20, add_live=False)
    assert np.sum(result.nested_samples["log_likelihood"] > -20) == 1


def test_given_live_points_are_used_and_checked(tmp_path):
    sampler = toys.make(tmp_path)
    points = sampler.get_initial_points_from_prior(100)
    result = toys.run(tmp_path / "a", live_points=points)
    assert result.nested_samples["log_likelihood"][0] == points[2].min()
    with pytest.raises(ValueError, match="another analysis"):
        toys.run(tmp_path / "b", live_points=(*points[:2], points[2] + 1))


def test_nan_is_rejected_and_counted(tmp_path, warnings):
    result = toys.run(tmp_path, toys.Gaussian(nan_above=0.3, **toys.PEAKS))
    assert result.samples[:, 0].max() <= 0.3
    assert report(result)["invalid_calls"] > 100
    assert "NaN" in warnings[0]


def test_a_likelihood_that_is_never_finite_is_an_error_not_a_hang(tmp_path):
    with pytest.raises(ValueError, match="not finite"):
        toys.run(tmp_path, toys.Gaussian(nan_above=-1, **toys.PEAKS))


def test_constraints_that_nothing_meets_are_an_error_not_a_hang(tmp_path):
    priors = bilby.gw.prior.BBHPriorDict({f"mass_{n}": core.Uniform(10, 50) for n in (1, 2)})
    priors["total_mass"] = core.Constraint(200, 300)
    with pytest.raises(ValueError, match="total_mass"):
        toys.run(tmp_path, toys.Gaussian(mass_1=(20, 1)), priors)


@pytest.mark.parametrize("method", ["tqdm", "interval-0"])
def test_progress_is_printed(tmp_path, capsys, method):
    toys.run(tmp_path, print_method=method)
    assert "it [" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:The sampling was stopped short")
def test_bilbys_test_mode(tmp_path):
    assert toys.make(tmp_path, nlive=20)._run_test().samples.shape == (100, 3)


def test_checkpoint_plots_are_drawn_on_request(tmp_path):
    toys.run(tmp_path, check_point_plot=True, **QUICK)
    assert len(list(tmp_path.glob("label_checkpoint_*.png"))) == 4
