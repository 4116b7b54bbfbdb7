"""Whole campaigns, on a prior with four free parameters."""

import dataclasses
import json
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import bilby
import numpy as np
import pandas as pd
import pytest

from bilby_roq_pv2.cli import main
from bilby_roq_pv2.study import Settings, campaign, run_campaign
from bilby_roq_pv2.study.analysis import Analysis
from bilby_roq_pv2.study.folder import Folder, configuration
from bilby_roq_pv2.study.injections import Injection, draw_injections

PRIOR = Path(__file__).with_name("quick.prior")
SETTINGS = Settings(
    detectors=["H1", "L1"], maximum_frequency=256, nlive=50, naccept=5, check_samples=20
)
FLAGS = [
    *f"campaign --prior-file {PRIOR} --detectors H1 L1 --maximum-frequency 256 --quiet".split(),
    *("--nlive", "50", "--naccept", "5", "--check-samples", "20"),
]
LABEL = "<script>alert(1)</script> $x^$"


def run(folder, count=3, **options):
    defaults = {"prior_file": PRIOR, "settings": SETTINGS, "workers": 1, "progress": False}
    return run_campaign(folder, count, **defaults | options)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("campaign")
    return folder, run(folder, label=LABEL)


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "copy")


def test_what_a_campaign_leaves(finished):
    folder, table = finished
    assert list(table["status"]) == ["done"] * 3
    assert table["reweighting_efficiency"].min() > 0.999
    assert 0 < table["largest_log_likelihood_error"].max() < 0.01
    assert set(table.attrs["p_values"]) == {
        *("chirp_mass", "luminosity_distance", "phase", "geocent_time", "combined")
    }
    saved = pd.read_csv(folder / "campaign.csv")
    assert np.abs(saved["geocent_time_median"] - table["geocent_time_median"]).max() < 1e-6
    result = bilby.core.result.read_in_result(str(folder / "results/injection_0001_result.hdf5"))
    level = result.get_injection_credible_level("luminosity_distance")
    assert level == pytest.approx(table["luminosity_distance_level"][1])
    assert result.meta_data["dynesty_roq"]["walker"] == "compiled"
    page = (folder / "campaign.html").read_text()
    assert "&lt;script&gt;" in page and "<script" not in page
    assert page.count('src="data:image/png') == 2
    assert (folder / "pp.png").exists()


@pytest.mark.slow
def test_killed_and_restarted_gives_the_same_table(finished, tmp_path):
    words = [*FLAGS, "--injections", "3", "--outdir", str(tmp_path)]
    command = [sys.executable, "-m", "bilby_roq_pv2.cli", *words, "--workers", "2"]
    with subprocess.Popen(command) as process:
        while process.poll() is None and not list(tmp_path.glob("results/injection_*.json")):
            time.sleep(0.02)
        process.kill()
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("results/injection_*.json")}
    assert 0 < len(kept) < 3
    assert main([*words, "--workers", "1"]) == 0
    assert (tmp_path / "campaign.csv").read_bytes() == (finished[0] / "campaign.csv").read_bytes()
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


def test_a_dask_cluster_gives_the_same_table(finished, copy):
    from distributed import LocalCluster

    (copy / "results/injection_0001.json").unlink()
    (copy / "results/injection_0002_result.hdf5").unlink()
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **options) as cluster:
        run(copy, workers=None, scheduler=cluster.scheduler_address)
    assert (copy / "campaign.csv").read_bytes() == (finished[0] / "campaign.csv").read_bytes()


def test_a_lost_scheduler_leaves_a_table_of_what_is_finished(finished, copy, messages):
    from distributed import LocalCluster

    (copy / "results/injection_0001.json").unlink()
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(n_workers=0, **options) as cluster, ThreadPoolExecutor(1) as thread:
        running = thread.submit(run, copy, 4, workers=None, scheduler=cluster.scheduler_address)
        while not (cluster.scheduler.tasks or running.done()):
            time.sleep(0.02)
        cluster.close()
        table = running.result(timeout=120)
    assert list(table["status"]) == ["done", "failed", "done", "failed"]
    assert list(pd.read_csv(copy / "campaign.csv")["status"]) == list(table["status"])
    assert "scheduler" in table["error"][1]
    assert sum("was lost" in line for line in messages) == 1


def test_a_failure_is_reported_and_tried_again(finished, copy, monkeypatch, messages):
    simulate = Analysis.simulate

    def spoil(self, parameters, trigger, number):
        ifos = simulate(self, parameters, trigger, number)
        if number == 0:
            ifos[0].strain_data.frequency_domain_strain += np.nan
        return ifos

    for number in (0, 1):
        (copy / f"results/injection_000{number}.json").unlink()
    with monkeypatch.context() as patch:
        patch.setattr(Analysis, "simulate", spoil)
        table = run(copy)
    assert list(table["status"]) == ["failed", "done", "done"]
    assert "H1" in table["error"][0]
    assert any("Injection 0 failed" in line for line in messages)
    assert any("may mean nothing here (1 failed and left out)" in line for line in messages)
    assert "1 of 3 injections failed" in (copy / "campaign.html").read_text()
    assert run(copy).equals(finished[1])


def test_a_dead_worker_fails_only_what_was_running(tmp_path):
    class Fatal:
        def __reduce__(self):
            return sys.exit, (1,)

    injections = [Injection(number, "", {}, 0.0) for number in range(3)]
    outcomes = list(campaign._outcomes(Fatal(), injections, 2, None))
    assert sorted(injection.number for injection, _ in outcomes) == [0, 1, 2]
    assert all("worker process died" in outcome for _, outcome in outcomes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"nlive": 60}, "its nlive is 50, not 60"),
        ({"seed": 2}, "its seed is 1, not 2"),
        ({"zero_noise": True}, "its zero_noise"),
        ({"asd_files": {"H1": "aLIGO_early_asd.txt"}}, "its noise curve of H1"),
    ],
)
def test_changed_settings_are_not_mixed_with_old_results(copy, change, message):
    with pytest.raises(ValueError, match=message):
        run(copy, settings=dataclasses.replace(SETTINGS, **change))


def test_a_changed_prior_or_injection_is_refused(finished, copy, tmp_path):
    (tmp_path / "new.prior").write_text(PRIOR.read_text().replace("34", "35"))
    with pytest.raises(ValueError, match="its prior on chirp_mass"):
        run(copy, prior_file=tmp_path / "new.prior")
    rows = finished[1][["chirp_mass", "luminosity_distance", "phase", "geocent_time"]]
    rows.assign(label="=1+1").to_csv(tmp_path / "same.csv")
    run(copy, None, injection_file=tmp_path / "same.csv")
    assert list(pd.read_csv(copy / "campaign.csv")["label"]) == ["'=1+1"] * 3
    rows.assign(phase=1.0).to_csv(tmp_path / "other.csv")
    with pytest.raises(ValueError, match="holds another injection 0: its phase"):
        run(copy, None, injection_file=tmp_path / "other.csv")


def test_a_users_file_and_a_running_campaign_are_left_alone(tmp_path, copy):
    (tmp_path / "campaign.csv").write_text("mine")
    with pytest.raises(FileExistsError):
        run(tmp_path)
    assert (tmp_path / "campaign.csv").read_text() == "mine"
    claim = Folder(copy).claim(configuration(Analysis.prepare(PRIOR, SETTINGS)))
    with claim, pytest.raises(ValueError, match="Another campaign is running"):
        run(copy)


def test_an_older_campaign_had_the_defaults_of_the_settings_that_it_lacks(copy, messages):
    content = json.loads((copy / "campaign.json").read_text())
    del content["configuration"]["zero_noise"]
    content["configuration"]["package version"] = "0.0.1"
    (copy / "campaign.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match="its zero_noise is False, not True"):
        run(copy, settings=dataclasses.replace(SETTINGS, zero_noise=True))
    assert list(run(copy)["status"]) == ["done"] * 3
    assert any("was begun with bilby_roq_pv2 0.0.1" in line for line in messages)


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "campaign.json").write_text('{"format_version": 2}')
    with pytest.raises(ValueError, match="format version 2"):
        run(tmp_path)


def test_a_worker_of_another_version_is_refused():
    analysis = dataclasses.replace(Analysis.prepare(PRIOR, SETTINGS), version="9.9")
    assert "Install 9.9 there too" in campaign._attempt(analysis, *draw_injections(analysis, [0]))


def changed_prior(folder, **changes):
    lines = [line.split(" = ", 1) for line in PRIOR.read_text().splitlines()[1:]]
    text = "".join(f"{k} = {v}\n" for k, v in (dict(lines) | changes).items() if v is not None)
    (folder / "my.prior").write_text(text)
    return folder / "my.prior"


def test_a_phase_prior_about_zero_is_kept(tmp_path):
    prior = changed_prior(tmp_path, phase="Uniform(minimum=-np.pi, maximum=np.pi)")
    table = run(tmp_path, 1, prior_file=prior)
    assert -np.pi < table["phase_lower"][0] < 0 < table["phase_upper"][0] < np.pi


def test_a_fixed_source_frame_mass(tmp_path):
    prior = changed_prior(tmp_path, chirp_mass=None, chirp_mass_source="25.0")
    few = dataclasses.replace(SETTINGS, nlive=15, naccept=1)  # each call finds a redshift
    assert list(run(tmp_path, 1, prior_file=prior, settings=few)["status"]) == ["done"]


def test_the_sky_is_found_where_it_was_injected(tmp_path):
    """It is sampled about a baseline, and the time at a detector, as in the default campaign."""
    sky = {
        "ra": "Uniform(minimum=0, maximum=2 * np.pi, boundary='periodic')",
        "dec": "Cosine(name='dec')",
    }
    prior = changed_prior(
        tmp_path, **sky, geocent_time=None, chirp_mass="32.0", luminosity_distance="1000.0"
    )
    settings = dataclasses.replace(
        SETTINGS, detectors=["H1", "L1", "V1"], zero_noise=True, nlive=150
    )
    row = run(tmp_path, 1, prior_file=prior, settings=settings).iloc[0]
    for name, width in (("ra", 0.3), ("dec", 0.3), ("geocent_time", 0.005)):
        lower, upper = row[f"{name}_lower"], row[f"{name}_upper"]
        assert upper - width < lower < row[name] < upper
    result = bilby.core.result.read_in_result(str(tmp_path / "results/injection_0000_result.hdf5"))
    levels = result.get_all_injection_credible_levels()
    assert all(0.05 < levels[name] < 0.95 for name in ("zenith", "azimuth", "H1_time"))


def test_a_biased_recovery_fails_the_test(copy, tmp_path, monkeypatch):
    """The data are made with signals a third nearer than the campaign believes."""
    assert min(run(copy, 5).attrs["p_values"].values()) > 0.01
    simulate = Analysis.simulate

    def nearer(self, parameters, trigger, number):
        distance = parameters["luminosity_distance"] / 1.5
        return simulate(self, parameters | {"luminosity_distance": distance}, trigger, number)

    monkeypatch.setattr(Analysis, "simulate", nearer)
    found = run(tmp_path, 5).attrs["p_values"]
    assert found["luminosity_distance"] < 1e-8
    assert found["combined"] < 1e-6
    assert "The test fails" in (tmp_path / "campaign.html").read_text()


def test_bad_input_stops_the_command_before_any_sampling(tmp_path, capsys):
    words = [*FLAGS, "--injections", "1", "--outdir", str(tmp_path / "out")]
    assert main([*words, "--psd", "H1=aLIGO_early_asd.txt"]) == 2
    assert "aLIGO_early_asd.txt was given as a PSD" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_defaults(tmp_path):
    assert main(["campaign", "--injections", "4", "--outdir", str(tmp_path)]) == 0
    table = pd.read_csv(tmp_path / "campaign.csv")
    assert table.filter(like="_level").shape == (4, 15)
    assert table["reweighting_efficiency"].min() > 0.999
