"""The command ``compare`` in each of its modes."""

import copy
import shlex
from pathlib import Path

import bilby
import numpy as np
import pandas as pd
import pytest

from bilby_roq_pv2.cli import main
from bilby_roq_pv2.study import compare_results, comparison, corner
from bilby_roq_pv2.study.analysis import Analysis

PRIOR = Path(__file__).with_name("quick.prior")
QUICK = "--detectors H1 --duration 2 --maximum-frequency 256 --workers 1 --quiet"


def run(line, folder):
    return main(["compare", *shlex.split(line), "--outdir", str(folder)])


def prior_with(tmp_path, lines):
    names = [line.split()[0] for line in lines]
    kept = [line for line in PRIOR.read_text().splitlines() if line.split()[0] not in names]
    (tmp_path / "my.prior").write_text("\n".join(kept + lines))
    return tmp_path / "my.prior"


@pytest.fixture(scope="module")
def reweighted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    assert run(f"{QUICK} --prior-file {PRIOR} --nlive 120 --naccept 5 --label '<b>'", folder) == 0
    return folder


def test_against_the_full_likelihood_by_reweighting(reweighted, capsys):
    table = pd.read_csv(reweighted / "compare.csv", index_col=0)
    assert {"chirp_mass", "luminosity_distance", "phase", "geocent_time"} <= set(table.index)
    assert "a_1" not in table.index and "chi_p" not in table.index
    assert 0 < table["kl"].median() < 3 * table["kl_noise"].median()
    assert table["kl_from_weights"].max() < 1e-5
    reference = bilby.core.result.read_in_result(str(reweighted / "reference_result.hdf5"))
    assert reference.meta_data["reweighting"]["efficiency"] > 0.9999
    page = (reweighted / "compare.html").read_text()
    assert "</h1>\n<p>The ROQ posterior agrees with that of bilby" in page
    assert "The data are 2 s from H1, starting at GPS" in page and "injected signal of" in page
    assert "&lt;b&gt;" in page and "<b>" not in page
    assert page.count('src="data:image/png') == 3
    assert run(f"{QUICK} --prior-file {PRIOR}", reweighted) == 2
    assert "pass --force" in capsys.readouterr().err


def test_a_spoilt_likelihood_shows(tmp_path, monkeypatch):
    """Ours is made to see the signal a tenth louder than the full likelihood does."""
    make = Analysis.likelihood

    def spoilt(self, detectors, trigger):
        honest = make(self, copy.deepcopy(detectors), trigger)
        detectors[0].strain_data.frequency_domain_strain *= 1.1
        likelihood = make(self, detectors, trigger)
        likelihood.full_likelihood = honest.full_likelihood
        return likelihood

    monkeypatch.setattr(Analysis, "likelihood", spoilt)
    assert run(f"{QUICK} --prior-file {PRIOR} --nlive 120 --naccept 5", tmp_path) == 0
    row = pd.read_csv(tmp_path / "compare.csv", index_col=0).loc["luminosity_distance"]
    assert row["kl_from_weights"] > 0.1
    assert row["kl"] > 2 * row["kl_noise_largest"]
    page = (tmp_path / "compare.html").read_text()
    assert '</h1>\n<p class="warning">The ROQ likelihood does not agree' in page


def test_two_result_files_and_a_shift_that_must_show(reweighted, tmp_path):
    first, second = (reweighted / f"roq_{index}_result.hdf5" for index in (0, 2))
    result = bilby.core.result.read_in_result(str(second))
    result.label = "<i>$x^$"
    result.posterior["chirp_mass"] += 2 * result.posterior["chirp_mass"].std()
    result.save_to_file(str(tmp_path / "shifted.json"), outdir=str(tmp_path))
    assert run(f"{first} {tmp_path}/shifted.json", tmp_path) == 0
    table = pd.read_csv(tmp_path / "compare.csv", index_col=0)
    assert table["js"]["chirp_mass"] > 10 * table["js_noise"]["chirp_mass"]
    assert table["js"]["phase"] < 4 * table["js_noise"]["phase"]
    page = (tmp_path / "compare.html").read_text()
    assert "<i>" not in page and "The data are 2 s from H1" in page
    assert "differ by more than the number of samples explains, most in chirp_mass" in page
    assert compare_results(first, first, tmp_path / "same").verdict.startswith(
        "The two posteriors agree"
    )
    result.meta_data["likelihood"]["start_time"] += 100
    compare_results(first, result, tmp_path / "later")
    assert "not of the same data" in (tmp_path / "later" / "compare.html").read_text()
    (tmp_path / "broken.hdf5").write_text("no result")
    with pytest.raises(ValueError, match=r"cannot read .*broken\.hdf5"):
        compare_results(first, tmp_path / "broken.hdf5", tmp_path / "out")


@pytest.mark.slow
def test_against_a_run_of_bilbys_own_likelihood(tmp_path):
    fixed = ["luminosity_distance = 3000.0", "geocent_time = 1126259642.413"]
    line = f"{QUICK} --prior-file {prior_with(tmp_path, fixed)} --nlive 40 --naccept 3 --runs 2"
    assert run(f"{line} --reference run", tmp_path) == 0
    ours, full = (
        bilby.core.result.read_in_result(str(tmp_path / f"{name}_result.hdf5"))
        for name in ("roq_0", "reference")
    )
    assert "roq" not in full.meta_data["likelihood"]
    assert full.meta_data["dynesty_roq"]["walker"] == "bilby"
    assert abs(ours.log_evidence - full.log_evidence) < 4 * 2**0.5 * ours.log_evidence_err
    masses = ours.posterior["chirp_mass"], full.posterior["chirp_mass"]
    assert abs(masses[0].mean() - masses[1].mean()) < 0.6 * masses[1].std()


@pytest.mark.slow
def test_reweighting_to_another_waveform(tmp_path):
    mild = ["mass_ratio = 0.95", "theta_jn = 0.3", "a_1 = 0.1", "a_2 = 0.1"]
    # The other model's merger is some milliseconds earlier, and this draw is near the edge.
    prior = prior_with(tmp_path, [*mild, "geocent_time = Uniform(1126259642.3, 1126259642.6)"])
    line = f"{QUICK} --prior-file {prior} --nlive 70 --naccept 3 --waveform IMRPhenomXPHM"
    assert run(line, tmp_path) == 0
    table = pd.read_csv(tmp_path / "compare.csv", index_col=0)
    assert "chirp_mass" in table.index and "geocent_time" not in table.index
    result = bilby.core.result.read_in_result(str(tmp_path / "reference_result.hdf5"))
    assert set(result.posterior["waveform_approximant"]) == {"IMRPhenomXPHM"}
    assert result.meta_data["reweighting"]["efficiency"] > 0.5


def test_a_resumed_comparison_keeps_its_sampler_options(tmp_path, monkeypatch, capsys):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(comparison, "reweight", interrupt)
    line = f"{QUICK} --prior-file {PRIOR} --nlive 20"
    assert run(f"{line} --naccept 3", tmp_path) == 130
    assert run(f"{line} --naccept 4", tmp_path) == 2
    assert (
        'interrupted comparison with the sampler options {"naccept": 3' in capsys.readouterr().err
    )
    assert run(f"{line} --naccept 3 --injection 1", tmp_path) == 2
    assert "cannot be resumed with these data, priors and sampler" in capsys.readouterr().err
    monkeypatch.undo()
    assert run(f"{line} --naccept 3 --waveform IMRPhenomXPHM", tmp_path) == 1
    assert capsys.readouterr().err.count("Resuming from iteration") == 3


def test_another_waveform_needs_more_than_phase_and_time_to_compare(tmp_path, capsys):
    prior = prior_with(tmp_path, ["chirp_mass = 32.0", "luminosity_distance = 2000.0"])
    assert run(f"{QUICK} --prior-file {prior} --waveform IMRPhenomXP", tmp_path) == 2
    assert "Only phase and time are free" in capsys.readouterr().err


def test_too_few_effective_samples_show_no_posterior(tmp_path):
    line = f"{QUICK} --prior-file {PRIOR} --nlive 20 --naccept 3 --waveform IMRPhenomXPHM"
    assert run(line, tmp_path) == 1
    page = (tmp_path / "compare.html").read_text()
    assert "no posterior is shown" in page and "Contours" not in page
    assert not (tmp_path / "reference_result.hdf5").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a.hdf5", "Give two result files"),
        ("a.hdf5 b.hdf5 --nlive 5", "--nlive means nothing with result files"),
        ("--strain H1=a.hdf5", "needs --trigger-time"),
        ("--trigger-time 0", "means nothing without --strain"),
        ("--asd curve.txt", "name each detector once"),
        ("--detectors X9", "bilby knows no detector 'X9'"),
    ],
)
def test_bad_options(line, message, tmp_path, capsys):
    assert run(line, tmp_path) == 2
    assert message in capsys.readouterr().err


def test_a_flat_posterior_is_drawn_flat_up_to_its_edges():
    samples = pd.DataFrame(np.random.default_rng(1).random((2, 50_000)).T, columns=["x", "y"])
    sides = [corner.Side(name, samples) for name in ("one", "other")]
    figure = corner.corner_figure(sides, ["x", "y"], None)
    heights = figure.axes[0].patches[0].get_xy()[1:-1, 1]
    np.testing.assert_allclose(heights, 1, atol=0.1)
