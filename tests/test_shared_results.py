"""A result opens for a colleague who has bilby and PESummary, but not this package."""

import io
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import bilby
import h5py
import pandas as pd
import pytest
from bilby.core.prior import Uniform
from support import TRIGGER, lal_case

from bilby_roq_pv2 import PrecessingROQLikelihood, study
from bilby_roq_pv2.study.recovery import result_bytes

COLLEAGUE = """
import json, sys

class NotInstalled:
    @staticmethod
    def find_spec(name, *rest):
        if name.split(".")[0] == "bilby_roq_pv2":
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)

sys.meta_path.insert(0, NotInstalled)
from astropy.utils import iers
iers.conf.auto_download = False
import bilby
from pesummary.io import read

found = {}
for path in sys.argv[2:]:
    result = getattr(bilby.gw.result.CBCResult, "from_" + path.split(".")[-1])(path)
    figure = result.plot_interferometer_waveform_posterior("H1", n_samples=3, save=False)
    extra = read(path, package="gw", disable_prior=True).extra_kwargs
    facts = extra["meta_data"] | extra["sampler"]
    found[path] = {
        "curves": min(len(axes.lines) for axes in figure.axes),
        "approximant": facts["approximant"],
        "f_ref": float(facts["f_ref"]),
        "ln_evidence": float(facts["ln_evidence"]),
    }
with open(sys.argv[1], "w") as file:
    json.dump(found, file)
"""
TIDAL = "IMRPhenomD_NRTidalv2"


def assert_open_elsewhere(folder, approximants):
    """``approximants`` has that of each file."""
    report = folder / "report.json"
    command = [sys.executable, "-c", COLLEAGUE, report, *approximants]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    found = json.loads(report.read_text())
    for path, approximant in approximants.items():
        facts = found[str(path)]
        assert facts["curves"] > 0
        assert (facts["approximant"], facts["f_ref"]) == (approximant, 20)
        wanted = bilby.read_in_result(str(path)).log_evidence
        assert facts["ln_evidence"] == pytest.approx(wanted, abs=0.01)


def in_both_formats(result, folder):
    for kind in ("hdf5", "json"):
        result.save_to_file(outdir=str(folder), extension=kind)
        yield folder / f"{result.label}_result.{kind}"


def small_case(approximant, free, **options):
    ifos, generator, _, injection = lal_case(approximant, names=["H1"], snr=10, **options)
    priors = bilby.gw.prior.CBCPriorDict(injection | free)
    return PrecessingROQLikelihood(ifos, generator, priors=priors), priors


@pytest.fixture(scope="module")
def campaign_result(tmp_path_factory):
    folder, prior = tmp_path_factory.mktemp("shared"), Path(__file__).parent / "study/quick.prior"
    settings = study.Settings(
        detectors=["H1"], maximum_frequency=256, nlive=25, naccept=2, check_samples=5
    )
    study.run_campaign(folder, 1, prior_file=prior, settings=settings, workers=1, progress=False)
    return folder / "results/injection_0000_result.hdf5"


@pytest.mark.slow
def test_a_campaigns_result_and_a_scripts_with_tides(campaign_result, tmp_path):
    files = {campaign_result: "IMRPhenomPv2"}
    again = bilby.read_in_result(str(campaign_result))
    again.save_to_file(str(tmp_path / "campaign.json"), outdir=str(tmp_path))
    files[tmp_path / "campaign.json"] = "IMRPhenomPv2"
    likelihood, priors = small_case(
        TIDAL,
        {"lambda_2": Uniform(0, 3000), "phase": Uniform(0, 6.28)},
        signal={"chirp_mass": 1.4},
        minimum_frequency=100.0,
    )
    result = bilby.run_sampler(
        likelihood, priors, sampler="dynesty_roq", outdir=str(tmp_path), nlive=25, naccept=2,
        seed=1, save=False, print_progress=False, result_class=bilby.gw.result.CBCResult,
        conversion_function=bilby.gw.conversion.generate_all_bns_parameters,
    )  # fmt: skip
    assert_open_elsewhere(tmp_path, files | dict.fromkeys(in_both_formats(result, tmp_path), TIDAL))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "approximant"),
    [({"waveform": "IMRPhenomD"}, "IMRPhenomD"), ({"reference": "run"}, "IMRPhenomXAS")],
)
def test_the_results_of_a_comparison(tmp_path, options, approximant):
    free = {"phase": Uniform(0, 6.28), "geocent_time": Uniform(TRIGGER - 0.03, TRIGGER + 0.03)}
    free["psi"] = Uniform(0, 3.14)
    likelihood, _ = small_case(
        "IMRPhenomXAS", free, minimum_frequency=40.0, sampling_frequency=512.0
    )
    sampler = {"nlive": 80, "naccept": 2, "print_progress": False}
    study.compare(likelihood, tmp_path, sampler_options=sampler, **options)
    files = {"roq_0_result.hdf5": "IMRPhenomXAS", "reference_result.hdf5": approximant}
    assert_open_elsewhere(tmp_path, {tmp_path / name: files[name] for name in files})


def test_a_result_names_no_code_of_ours(campaign_result, tmp_path):
    bilby.read_in_result(str(campaign_result)).save_to_file(
        str(tmp_path / "a.json"), outdir=str(tmp_path)
    )
    modules = set(re.findall(r'"__module__": "([\w.]+)"', (tmp_path / "a.json").read_text()))
    assert "bilby.gw.source" in modules
    assert not [module for module in modules if module.startswith("bilby_roq_pv2")]


def test_a_results_bytes_are_bilbys_file_and_need_no_disk(campaign_result, tmp_path, monkeypatch):
    """So they need no lock either."""
    result = bilby.read_in_result(str(campaign_result))
    result.save_to_file(str(tmp_path / "bilbys.hdf5"), outdir=str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    content, ours, bilbys = result_bytes(result), [], []
    for source, names in ((io.BytesIO(content), ours), (tmp_path / "bilbys.hdf5", bilbys)):
        with h5py.File(source) as file:
            file.visit(names.append)
    assert ours == bilbys
    again = bilby.core.result.Result.from_hdf5(io.BytesIO(content))
    pd.testing.assert_frame_equal(again.posterior, result.posterior)
