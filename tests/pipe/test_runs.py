"""Whole runs of the unpatched ``bilby_pipe``, from generation to the final result."""

import functools
import shutil
import signal
import subprocess
import sys

import bilby
import numpy as np
import pandas as pd
import pytest
from bilby_pipe.utils import DataDump
from pipe import jobs
from support import NO_TILTS, data_folder, make_generator, write_gw170817

from bilby_roq_pv2.files import cache_folder

PLUGIN = "dynesty_roq"


def assert_checked_itself(result):
    report = result.meta_data[PLUGIN]
    assert report["walker"] == "compiled"
    assert report["compiled_chains"] > 100
    assert report["self_check"]["share_of_tolerance"] <= 1


def test_the_injection_example(tmp_path):
    log = jobs.run_locally(tmp_path)
    result = jobs.read_result(tmp_path)
    assert log.count("Using the basis") == log.count("Using the given weights") == 1
    assert result.meta_data["likelihood"]["roq"]["start_up_check"]["share_of_tolerance"] <= 1
    assert_checked_itself(result)
    jobs.assert_agrees_with_lal(tmp_path, result)
    assert result.injection_parameters.items() >= jobs.INJECTION.items()
    assert {"chi_p", "mass_1_source", "V1_log_likelihood"} <= set(result.posterior)


@pytest.mark.slow
def test_only_the_likelihood_type_is_changed(tmp_path):
    """Stock dynesty and bilby's post-processing, on a problem whose evidence is a plain sum."""
    fixed = {name: value for name, value in jobs.INJECTION.items() if name != "chirp_mass"}
    jobs.run_locally(
        tmp_path,
        sampler=None,
        sampler_kwargs="{nlive: 40, naccept: 3, check_point_plot: False}",
        detectors="[H1, L1]",
        **jobs.prior_lines(**fixed),
        **jobs.UNMARGINALISED,
        **jobs.SKY_FRAME,
    )
    result = jobs.read_result(tmp_path)
    assert result.sampler == "dynesty"
    jobs.assert_agrees_with_lal(tmp_path, result)
    full = jobs.full_likelihood(DataDump.from_pickle(jobs.dump_file(tmp_path)).interferometers)
    masses = np.linspace(24.5, 25.5, 201)
    levels = [full.log_likelihood_ratio(fixed | {"chirp_mass": mass}) for mass in masses]
    evidence = np.log(np.exp(levels).sum() * (masses[1] - masses[0]) / 10)
    assert result.log_bayes_factor == pytest.approx(evidence, abs=3 * result.log_evidence_err)


@pytest.mark.slow
def test_higher_modes(tmp_path, monkeypatch):
    """Only the analysis is a process of its own, as each costs ten seconds of imports."""
    monkeypatch.chdir(tmp_path)
    injection = jobs.INJECTION | {"luminosity_distance": 1200.0}
    fixed = {k: v for k, v in injection.items() if k not in ("chirp_mass", "phase")}
    dump = jobs.generate(
        waveform_approximant="IMRPhenomXPHM",
        injection_dict=jobs.braces(injection),
        sampler_kwargs="{nlive: 30, naccept: 2, self_check: 10}",
        **jobs.prior_lines(**fixed, chirp_mass="Uniform(minimum=24, maximum=26)"),
        **jobs.UNMARGINALISED | jobs.SKY_FRAME | jobs.NARROW_BAND,
    )
    log = jobs.run(tmp_path, "bilby_pipe_analysis", "run.ini", "--local", "--data-dump-file", dump)
    assert "IMRPhenomXPHM, native" in log
    result = jobs.read_result(tmp_path, "result/*_result.hdf5")
    assert result.waveform_approximant == "IMRPhenomXPHM"
    assert_checked_itself(result)
    generator = functools.partial(
        make_generator, waveform_approximant="IMRPhenomXPHM", **jobs.EXACT
    )
    jobs.assert_agrees_with_lal(tmp_path, result, generator=generator)


@pytest.mark.slow
def test_neutron_stars_with_tides(tmp_path):
    stars = {"chirp_mass": 1.4, "mass_ratio": 0.9, "chi_1": 0.02, "chi_2": -0.01}
    stars |= {"lambda_1": 300.0, "lambda_2": 600.0, "luminosity_distance": 50.0}
    injection = {k: v for k, v in (jobs.INJECTION | stars).items() if k not in NO_TILTS}
    free = dict.fromkeys(("lambda_1", "lambda_2"), "Uniform(minimum=0, maximum=5000)")
    fixed = {k: v for k, v in injection.items() if k not in ("phase", "luminosity_distance")}
    distance = "PowerLaw(alpha=2, minimum=10, maximum=200)"
    jobs.run_locally(
        tmp_path,
        frequency_domain_source_model="lal_binary_neutron_star",
        waveform_approximant="IMRPhenomD_NRTidalv2",
        default_prior="BNSPriorDict",
        detectors="[H1, L1]",
        minimum_frequency=100,
        injection_dict=jobs.braces(injection),
        **jobs.prior_lines(**NO_TILTS | fixed | free, luminosity_distance=distance),
        **jobs.SKY_FRAME,
    )
    result = jobs.read_result(tmp_path)
    assert_checked_itself(result)
    generator = functools.partial(
        make_generator,
        model=bilby.gw.source.lal_binary_neutron_star,
        conversion=bilby.gw.conversion.convert_to_lal_binary_neutron_star_parameters,
        waveform_approximant="IMRPhenomD_NRTidalv2",
    )
    jobs.assert_agrees_with_lal(tmp_path, result, generator=generator)
    # The prior's median is 2500.
    assert result.posterior["lambda_tilde"].quantile(0.95) < 1200


@pytest.mark.slow
def test_submission_warns_of_a_missing_roq_folder(tmp_path):
    """Without --submit, bilby_pipe only writes HTCondor's files."""
    lines = {"roq_folder": tmp_path / "gone", "transfer_files": True} | jobs.prior_lines()
    log = jobs.run(tmp_path, "bilby_pipe", jobs.write_ini(tmp_path, **lines).name)
    assert log.count("gone does not exist on this machine") == 1
    assert list(tmp_path.glob("outdir/submit/dag_*.submit"))


@pytest.mark.slow
def test_coherence_test_in_parallel_with_plots(tmp_path):
    """With time marginalised, an injection that has no time_jitter, and published spellings."""
    log = jobs.run_locally(
        tmp_path,
        coherence_test=True,
        n_parallel=2,
        plot_waveform=True,
        detectors="[H1, L1]",
        time_marginalization=True,
        waveform_approximant="IMRPhenomPV2",
        minimum_frequency="{H1: 30, L1: 20, V1: 20}",
        maximum_frequency="{H1: 896, L1: 1024, V1: 448}",
        trigger_time=0,
        deltaT=0.04,
        sampler_kwargs="{nlive: 50, naccept: 3, self_check: 40}",
        injection_dict=jobs.braces(
            jobs.INJECTION | {"geocent_time": 0.013, "luminosity_distance": 1000.0}
        ),
        extra_likelihood_kwargs="{basis: 4s}",
        **jobs.SKY_FRAME,
    )
    assert "Using the basis 4s, as asked" in log
    assert log.count("Using the given weights") == 6
    evidence = {}
    for name, detectors in {"H1L1": ["H1", "L1"], "H1": ["H1"], "L1": ["L1"]}.items():
        merged = jobs.read_result(tmp_path, f"final_result/*_{name}_merge_result.hdf5")
        parts = [jobs.read_result(tmp_path, f"result/*_{name}_par{i}_result.hdf5") for i in (0, 1)]
        assert parts[0].log_evidence != parts[1].log_evidence
        assert len(merged.posterior) >= min(len(part.posterior) for part in parts)
        assert_checked_itself(merged)
        jobs.assert_agrees_with_lal(tmp_path, merged, detectors)
        (plot,) = tmp_path.glob(f"outdir/result/*_{name}_merge_{detectors[0]}_waveform.png")
        assert plot.stat().st_size > 100_000
        evidence[name] = merged.log_bayes_factor
    assert evidence["H1L1"] > evidence["H1"] + evidence["L1"]


@pytest.mark.slow
def test_reweighting_from_a_prior_wider_than_the_basis(tmp_path):
    """Time is asked for too, but bilby's likelihood could not marginalise over H1's."""
    log = jobs.run_locally(
        tmp_path,
        prior_file="high_mass",
        extra_likelihood_kwargs="{basis: 4s}",
        injection_dict=jobs.braces(jobs.INJECTION | {"chirp_mass": 42.0, "a_1": 0.95}),
        time_marginalization=True,
        reweighting_configuration="{likelihood-type: GravitationalWaveTransient}",
    )
    assert "will take the slower multiband sum" in log
    assert "time-marginalization is off" in log
    assert "Building lookup table" not in log  # the shipped prior's table came through
    result = jobs.read_result(tmp_path)
    assert result.meta_data["reweighted_using_rejection_sampling"]
    assert_checked_itself(result)
    routes = result.meta_data[PLUGIN]["routes"]
    assert min(routes["roq"], routes["multiband"]) > 1000
    assert len(result.posterior) > 0.9 * len(result.samples)
    jobs.assert_agrees_with_lal(tmp_path, result)


def empty_cache(folder):
    """No bases, but the compiled code."""
    folder.mkdir()
    (folder / "kernels").symlink_to(cache_folder("kernels"))
    return folder


@pytest.mark.slow
def test_a_built_basis_travels_and_a_signalled_job_resumes(tmp_path):
    """With all three marginalisations in the detectors' frame, job by job as on a cluster."""
    # Above a chirp mass of 21, the shipped bases end at a mass ratio of 1/9.
    source = {"chirp_mass": 23.0, "mass_ratio": 0.09, "a_1": 0.1, "a_2": 0.1}
    ini = jobs.write_ini(
        tmp_path,
        detectors="[H1, L1]",
        time_marginalization=True,
        injection_dict=jobs.braces(jobs.INJECTION | source | {"luminosity_distance": 900.0}),
        deltaT=0.06,
        sampler_kwargs="{nlive: 50, naccept: 3, self_check: 40, check_point_delta_t: 0.5}",
        **jobs.prior_lines(
            chirp_mass="Uniform(minimum=22, maximum=24)",
            mass_ratio="Uniform(minimum=0.08, maximum=0.1)",
            a_1="Uniform(minimum=0, maximum=0.2)",
            a_2="Uniform(minimum=0, maximum=0.2)",
        ),
    )
    jobs.run(tmp_path, "bilby_pipe", ini.name)
    (script,) = tmp_path.glob("outdir/submit/bash_*.sh")
    generation, analysis, final = (
        line.split() for line in script.read_text().splitlines() if line.startswith("    /")
    )
    here, there = empty_cache(tmp_path / "here"), empty_cache(tmp_path / "there")
    assert "Building one" in jobs.run(tmp_path, *generation, BILBY_ROQ_PV2_CACHE=here)
    assert list(here.glob("bases/*.h5"))

    with subprocess.Popen(
        analysis,
        cwd=tmp_path,
        env=jobs.environment(BILBY_ROQ_PV2_CACHE=there),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as job:
        next(line for line in job.stderr if "Written checkpoint" in line)
        job.send_signal(signal.SIGTERM)
        job.communicate()
    assert job.returncode == 77

    assert "Resuming from iteration" in jobs.run(tmp_path, *analysis, BILBY_ROQ_PV2_CACHE=there)
    jobs.run(tmp_path, *final)
    result = jobs.read_result(tmp_path)
    assert not list(there.glob("bases/*"))
    assert "built-" in result.meta_data["likelihood"]["roq"]["basis"]
    assert result.meta_data[PLUGIN]["routes"]["multiband"] == 0
    assert not {"H1_time", "phase", "luminosity_distance"} & set(result.search_parameter_keys)
    assert_checked_itself(result)
    jobs.assert_agrees_with_lal(tmp_path, result)


@pytest.mark.slow
def test_an_existing_roq_ini(tmp_path, monkeypatch):
    """PyROQ's basis, scaled to twice its masses. bilby's own ROQ reads the same lines."""
    spin = "Uniform(minimum=0, maximum=0.2)"
    source = {"chirp_mass": 50.0, "mass_ratio": 0.8, "a_1": 0.15, "a_2": 0.1}
    lines = {
        "roq_folder": data_folder().absolute() / "roq" / "pyroq_imrphenompv2_4s",
        "roq_scale_factor": 0.5,
        "detectors": "[H1, L1]",
        "duration": 8,
        "sampling_frequency": 1024,
        "maximum_frequency": 511.875,
        "injection_dict": jobs.braces(jobs.INJECTION | source | {"luminosity_distance": 2000.0}),
        **jobs.prior_lines(
            chirp_mass="Uniform(minimum=40, maximum=60)",
            mass_ratio="Uniform(minimum=0.5, maximum=1)",
            mass_1="Constraint(minimum=32.875, maximum=200)",
            mass_2="Constraint(minimum=32.875, maximum=200)",
            a_1=spin,
            a_2=spin,
        ),
        **jobs.SKY_FRAME,
    }
    log = jobs.run_locally(tmp_path, **lines)
    result = jobs.read_result(tmp_path)
    # It is read and scaled. But it is a tutorial's, too rough for the tolerance, and gives way.
    assert "patches of the basis 'linear_matrix*2' err by up to 0." in log
    assert result.meta_data[PLUGIN]["routes"]["multiband"] > 10_000
    jobs.assert_agrees_with_lal(tmp_path, result)

    likelihoods = []
    for kind in ("ROQGravitationalWaveTransient", "bilby_roq_pv2.PrecessingROQLikelihood"):
        (tmp_path / kind).mkdir()
        monkeypatch.chdir(tmp_path / kind)
        dump = jobs.generate(**lines, **jobs.UNMARGINALISED, likelihood_type=kind)
        likelihoods.append(jobs.analysis_of(dump)[0])
    for sample in result.posterior[:20].to_dict("records"):
        stock, ours = (likelihood.log_likelihood_ratio(sample) for likelihood in likelihoods)
        assert ours == pytest.approx(stock, abs=0.01)


@pytest.mark.slow
def test_the_script_for_gw170817(tmp_path):
    jobs.run(tmp_path, sys.executable, jobs.EXAMPLES / "GW170817.py", write_gw170817(tmp_path))
    result = bilby.core.result.read_in_result(tmp_path / "outdir_GW170817/GW170817_result.hdf5")
    assert result.meta_data["smc_roq"]["converged"]
    assert 1.185 < result.posterior["chirp_mass_source"].median() < 1.1899


@pytest.mark.slow
def test_gw170817(tmp_path):
    """The shipped ini file, as it is."""
    write_gw170817(tmp_path)
    for name in ("GW170817.ini", "GW170817.prior"):
        shutil.copy(jobs.EXAMPLES / name, tmp_path)
    jobs.run(tmp_path, "bilby_pipe", "GW170817.ini", "--local")
    (path,) = tmp_path.glob("outdir_GW170817/final_result/*_result.hdf5")
    result = bilby.gw.result.CBCResult.from_hdf5(path)
    record = result.meta_data["smc_roq"]
    print(f"RESULT {result.sampling_time}, ln B {result.log_bayes_factor:.2f}; {record}")
    assert record["self_check"]["share_of_tolerance"] <= 1
    published = pd.read_csv(data_folder() / "events" / "published.csv")
    published = published.query("event == 'GW170817' and prior == 'high_spin'")
    for name, low, high in published[["parameter", "5%", "95%"]].itertuples(index=False):
        print(f"RESULT {name}: {result.posterior[name].quantile([0.05, 0.5, 0.95]).tolist()}")
        assert low < result.posterior[name].median() < high
