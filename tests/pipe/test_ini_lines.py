"""Whatever an ini file says, the analysis job's likelihood is the one that bilby's would be.

Generation and analysis run in this process, joined as always by bilby_pipe's pickle.
"""

import subprocess
import sys

import numpy as np
import pytest
from bilby_pipe import data_analysis
from bilby_pipe.utils import DataDump
from pipe import jobs
from support import assert_within_tolerance, data_folder

from bilby_roq_pv2 import PrecessingROQLikelihood

PLAIN = {"detectors": "[H1, L1]"} | jobs.UNMARGINALISED | jobs.SKY_FRAME | jobs.prior_lines()
ORDINARY = ("--likelihood-type", "GravitationalWaveTransient")


@pytest.fixture(autouse=True)
def working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_same_as_ordinary(dump, *arguments, injection=jobs.INJECTION):
    ours, priors = jobs.analysis_of(dump, *arguments)
    full, _ = jobs.analysis_of(dump, *arguments, *ORDINARY)
    assert type(ours) is PrecessingROQLikelihood is not type(full)
    start = {name: priors[name].rescale(0.5) for name in priors if name.startswith("recalib")}
    assert_within_tolerance(ours, full, priors, start | injection, peak=6, prior=15)
    assert ours.noise_log_likelihood() == full.noise_log_likelihood()
    return ours, full


def test_published_lines_and_each_job_of_a_coherence_test():
    injection = jobs.INJECTION | {"geocent_time": 0.013}
    lines = {
        "waveform_approximant": "IMRPhenomPV2",
        "sampling_frequency": 4096,
        "minimum_frequency": "{H1: 30, L1: 20, V1: 15, waveform: 10}",
        "maximum_frequency": "{H1: 896, L1: 1792, V1: 448}",
        "trigger_time": 0,
        "injection_dict": jobs.braces(injection),
        "catch_waveform_errors": "true",
    }
    dump = jobs.generate(**PLAIN | lines)
    assert_same_as_ordinary(dump, injection=injection)
    for name in ("H1", "L1"):
        ours, _ = assert_same_as_ordinary(dump, "--detectors", name, injection=injection)
        assert [ifo.name for ifo in ours.interferometers] == [name]
        assert ours.counts["roq"] > 0


def test_a_band_in_the_waveform_arguments_is_honoured():
    """bilby_pipe drops it for an ROQ."""
    band = "{minimum_frequency: 35, maximum_frequency: 120}"
    assert_same_as_ordinary(jobs.generate(**PLAIN, waveform_arguments_dict=band))


def test_orders_that_lal_ignores_change_nothing():
    ours, _ = assert_same_as_ordinary(
        jobs.generate(**PLAIN, pn_amplitude_order=1, pn_phase_order=4)
    )
    assert ours.meta_data["roq"]["is_native"] and ours.counts["roq"] > 0


def test_a_mode_array_and_lals_flags_are_honoured():
    lines = {
        "waveform_approximant": "IMRPhenomXPHM",
        "mode_array": "[[2, 2], [3, 3]]",
        "waveform_arguments_dict": jobs.braces(jobs.EXACT | {"PhenomXPrecVersion": 102}),
    }
    ours, _ = assert_same_as_ordinary(jobs.generate(**PLAIN | lines | jobs.NARROW_BAND))
    flags = '{"PhenomXPrecVersion": 102, "mode_array": [[2, 2], [3, 3]]}'
    assert ours.meta_data["roq"]["waveform"] == f"IMRPhenomXPHM {flags}"


def test_a_prior_wider_than_the_basis(messages):
    injection = jobs.INJECTION | {"chirp_mass": 14.8, "a_1": 0.95, "luminosity_distance": 600.0}
    spin = "Uniform(minimum=0, maximum=0.99)"
    lines = jobs.prior_lines(chirp_mass="Uniform(minimum=13, maximum=17)", a_1=spin, a_2=spin)
    lines |= {"injection_dict": jobs.braces(injection), "duration": 8, "sampling_frequency": 1024}
    dump = jobs.generate(**PLAIN | lines, extra_likelihood_kwargs="{basis: 8s}")
    ours, _ = assert_same_as_ordinary(dump, injection=injection)
    assert ours.weights.basis_name == "8s"
    assert min(ours.counts["roq"], ours.counts["multiband"]) > 0
    assert any("slower multiband sum" in line for line in messages)


def test_calibration_envelopes_of_both_kinds_from_30_hz(tmp_path):
    """bilby_pipe takes H1's envelope to describe the data, and V1's the template."""
    frequencies = np.geomspace(10, 2048, 30)
    amplitude, phase = 1 + 0.04 * np.sin(np.log(frequencies)), 0.03 * np.cos(np.log(frequencies))
    columns = [part + shift for shift in (0, -0.04, 0.04) for part in (amplitude, phase)]
    np.savetxt("envelope.txt", np.column_stack([frequencies, *columns]))
    lines = {
        "detectors": "[H1, V1]",
        "minimum_frequency": "{H1: 30, V1: 20}",
        "calibration_model": "CubicSpline",
        "spline_calibration_envelope_dict": "{H1: envelope.txt, V1: envelope.txt}",
    }
    ours, _ = assert_same_as_ordinary(jobs.generate(**PLAIN | lines))
    assert sum(name.startswith("recalib") for name in ours.priors) == 2 * 3 * 10


def test_weights_from_the_dump_are_refused_for_changed_data():
    dump = jobs.generate(**PLAIN)
    content = DataDump.from_pickle(dump)
    content.interferometers[1].strain_data.frequency_domain_strain *= 1.001
    content.to_pickle()
    with pytest.raises(ValueError, match="`weights` for L1 were made for other data"):
        jobs.analysis_of(dump)


def test_lines_that_bilby_pipe_would_lose(messages):
    lines = PLAIN | {"time_marginalization": True, "sampling_frequency": 1024}
    dump = jobs.generate(**lines)
    assert "time_jitter" in jobs.analysis_of(dump)[1]
    model = "--frequency-domain-source-model"
    _, priors = jobs.analysis_of(
        dump, model, "bilby_roq_pv2.binary_black_hole_pv2", "--jitter-time", "False"
    )
    assert "time_jitter" not in priors
    assert not [line for line in messages if "bilby_pipe" in line]

    misspelt = ("--extra-likelihood-kwargs", "{bases: 4s}")
    jobs.analysis_of(dump, model, "bilby_roq_pv2.frequency_domain_source_model", *misspelt)
    lost_step, lost_argument = (line for line in messages if "bilby_pipe" in line)
    assert lost_step.startswith("WARNING")
    assert lost_step.endswith("frequency-domain-source-model = bilby_roq_pv2.binary_black_hole_pv2")
    assert lost_argument.startswith("WARNING extra-likelihood-kwargs has bases")


def test_a_detectors_time_is_sampled_if_bilby_may_reweight(messages):
    lines = PLAIN | {"time_marginalization": True, "time_reference": "H1"}
    reweighting = "{likelihood-type: GravitationalWaveTransient}"
    dump = jobs.generate(**lines, reweighting_configuration=reweighting)
    ours, priors = jobs.analysis_of(dump)
    assert not ours.time_marginalization
    assert not priors["H1_time"].is_fixed
    assert any("WARNING time-marginalization is off" in line for line in messages)


def test_a_finished_posterior_is_not_reweighted_with_time_marginalised(monkeypatch):
    dump = jobs.generate(**PLAIN, time_marginalization=True, sampling_frequency=1024, deltaT=0.04)
    reweighting = ["--reweighting-configuration", "{likelihood-type: GravitationalWaveTransient}"]
    command = ["bilby_pipe_reweight_result", "run.ini", "--data-dump-file", str(dump)]
    monkeypatch.setattr(sys, "argv", command + reweighting)
    with pytest.raises(ValueError, match="time-marginalization = False"):
        data_analysis.reweight()


def test_the_table_of_a_shipped_prior_reaches_bilbys_likelihood():
    """Without it, reweighting would spend minutes on making one."""
    dump = jobs.generate(detectors="[H1, L1]", sampling_frequency=1024, **jobs.SKY_FRAME)
    assert "lookup_table" in DataDump.from_pickle(dump).likelihood_lookup_table
    ours, full = jobs.analysis_of(dump)[0], jobs.analysis_of(dump, *ORDINARY)[0]
    wanted = full.log_likelihood_ratio(jobs.INJECTION)
    assert ours.log_likelihood_ratio(jobs.INJECTION) == pytest.approx(wanted, abs=0.02)


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ({"waveform_approximant": "IMRPhenomTP"}, "cannot evaluate IMRPhenomTP at chosen"),
        (
            {"waveform_approximant": "IMRPhenomXPHM", "phase_marginalization": True},
            "phase_marginalization would be wrong for IMRPhenomXPHM",
        ),
        ({"extra_likelihood_kwargs": "{basis: 5s}"}, "5s"),
    ],
)
def test_what_cannot_be_served_stops_the_generation(line, named):
    with pytest.raises((ValueError, FileNotFoundError), match=named):
        jobs.generate(**PLAIN | line)


def test_gathering_the_files_of_gw151226(tmp_path):
    command = [sys.executable, jobs.EXAMPLES / "GW151226_files.py"]
    missing = subprocess.run([*command, tmp_path], capture_output=True, text=True)
    assert missing.returncode == 1
    assert "H1_*-1135136334-32.hdf5" in missing.stderr
    assert not list(tmp_path.iterdir())

    subprocess.run([*command, data_folder().absolute()], check=True)
    likelihood, _ = jobs.analysis_of(jobs.generate(example="GW151226.ini"))
    for ifo in likelihood.interferometers:
        whitened = ifo.whitened_frequency_domain_strain[ifo.frequency_mask]
        assert 0.8 < np.mean(np.abs(whitened) ** 2) / 2 < 1.5
