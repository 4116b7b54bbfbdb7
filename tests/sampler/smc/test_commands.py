"""``smc_roq`` by its name: in the studies, and in a bilby_pipe ini file."""

from pathlib import Path

import bilby
import pytest
from pipe import jobs

from bilby_roq_pv2.cli import main
from bilby_roq_pv2.study import Settings

PRIOR = Path(__file__).parents[2] / "study" / "quick.prior"
QUICK = f"--prior-file {PRIOR} --detectors H1 --maximum-frequency 256 --workers 1 --quiet"


def run(line, folder):
    return main([*line.split(), *QUICK.split(), "--outdir", str(folder)])


def test_a_campaign_keeps_to_its_sampler(tmp_path, capsys):
    campaign = "campaign --injections 1 --check-samples 20"
    assert run(f"{campaign} --sampler smc_roq", tmp_path) == 0
    result = bilby.read_in_result(str(tmp_path / "results/injection_0000_result.hdf5"))
    assert result.sampler == "smc_roq" and result.meta_data["smc_roq"]["converged"]
    assert "smc_roq" in (tmp_path / "campaign.html").read_text()
    assert run(campaign, tmp_path) == 2
    assert "its sampler is smc_roq, not dynesty_roq" in capsys.readouterr().err


def test_another_sampler_is_refused():
    with pytest.raises(ValueError, match="sampler is 'emcee'"):
        Settings(sampler="emcee")


@pytest.mark.slow
def test_a_comparison(tmp_path):
    assert run("compare --duration 2 --sampler smc_roq", tmp_path) == 0
    assert bilby.read_in_result(str(tmp_path / "roq_2_result.hdf5")).sampler == "smc_roq"


@pytest.mark.slow
def test_one_line_of_an_ini_file(tmp_path):
    jobs.run_locally(tmp_path, sampler="smc_roq", sampler_kwargs=None, time_marginalization=True)
    result = jobs.read_result(tmp_path)
    assert result.meta_data["smc_roq"]["converged"]
    for name in ("chirp_mass", "geocent_time", "luminosity_distance"):
        assert result.posterior[name].min() < jobs.INJECTION[name] < result.posterior[name].max()
