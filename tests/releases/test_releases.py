"""What a release stored still opens, and gives what it gave then. ``write.py`` wrote the files."""

import json
import pickle
import runpy
import shutil
import types
from pathlib import Path

import bilby
import numpy as np
import pandas as pd
import pytest

from bilby_roq_pv2 import Basis
from bilby_roq_pv2.cli import main

HERE = Path(__file__).parent
scene = types.SimpleNamespace(**runpy.run_path(str(HERE / "write.py")))


@pytest.fixture(params=["0.1.0"])
def release(request):
    return HERE / request.param


@pytest.fixture
def facts(release):
    return json.loads((release / "facts.json").read_text())


def assert_same_values(likelihood, facts):
    found = [likelihood.log_likelihood_ratio(dict(point)) for point in scene.POINTS]
    # Single precision rounds differently on each CPU. The last point takes the fallback.
    assert found[:-1] == pytest.approx(facts["log_likelihood_ratios"][:-1], rel=0, abs=1e-4)
    assert found[-1] == pytest.approx(facts["log_likelihood_ratios"][-1], rel=0, abs=2e-3)
    assert likelihood.counts["roq"] == len(found) - 1
    assert likelihood.meta_data["roq"]["basis_hash"] == facts["basis_hash"]


def test_a_basis_keeps_its_hash_and_its_values(release, facts, tmp_path):
    basis = Basis.load(release / "basis.h5")
    basis.save(tmp_path / "again.h5")
    assert basis.hash == Basis.load(tmp_path / "again.h5").hash == facts["basis_hash"]
    assert_same_values(scene.likelihood(release, basis=release / "basis.h5"), facts)


def test_the_shipped_bases_keep_their_hashes(facts):
    assert {name: Basis.load(name).hash for name in scene.SHIPPED} == facts["shipped_hashes"]


def test_a_weights_file(release, facts):
    assert_same_values(scene.likelihood(release, weights=release / "weights.h5"), facts)


def test_pickled_weights_as_in_bilby_pipes_data_dumps(release, facts, tmp_path):
    weights = pickle.loads((release / "weights.pickle").read_bytes())
    likelihood = scene.likelihood(release, weights=weights)
    assert_same_values(likelihood, facts)
    likelihood.save_weights(tmp_path / "again.h5")
    assert_same_values(scene.likelihood(release, weights=tmp_path / "again.h5"), facts)


def test_a_checkpoint_is_resumed(release, facts, tmp_path):
    shutil.copy(release / "run_resume.pickle", tmp_path)
    before = bilby.read_in_result(str(release / "run_result.hdf5")).nested_samples
    likelihood = scene.likelihood(release, weights=release / "weights.h5")
    result = scene.sample(likelihood, tmp_path, dlogz=0.05, seed=2, save=False)
    dead, names = len(before) - 20, ["chirp_mass", "psi", "log_likelihood"]
    assert 0 < dead < len(result.nested_samples) - 20
    np.testing.assert_array_equal(result.nested_samples[names][:dead], before[names][:dead])
    assert abs(result.log_bayes_factor - facts["log_bayes_factor"]) < result.log_evidence_err


def test_a_result_gives_its_waveform_and_passes_the_check(release, facts):
    result = bilby.read_in_result(str(release / "run_result.hdf5"))
    assert result.log_bayes_factor == facts["log_bayes_factor"]
    assert result.meta_data["likelihood"]["roq"]["basis_hash"] == facts["basis_hash"]
    model = result.meta_data["likelihood"]["frequency_domain_source_model"]
    found, wanted = (
        scene.generator(one).frequency_domain_strain(dict(scene.SIGNAL))["plus"]
        for one in (model, bilby.gw.source.lal_binary_black_hole)
    )
    assert np.abs(found - wanted).max() < 1e-4 * np.abs(wanted).max()
    likelihood = scene.likelihood(release, weights=release / "weights.h5")
    assert likelihood.check_posterior(result, 10)["share_of_tolerance"] < 1


def test_a_campaign_is_added_to(release, tmp_path):
    folder = shutil.copytree(release / "campaign", tmp_path / "campaign")
    kept = {path: path.read_bytes() for path in folder.glob("results/*")}
    words = ["--prior-file", str(release / "campaign.prior"), "--outdir", str(folder)]
    assert main([*scene.CAMPAIGN, *words, "--injections", "2"]) == 0
    assert kept == {path: path.read_bytes() for path in kept}
    before, after = (pd.read_csv(one / "campaign.csv") for one in (release / "campaign", folder))
    assert list(after["status"]) == ["done", "done"]
    pd.testing.assert_frame_equal(after[before.columns][:1], before)
    result = bilby.read_in_result(str(folder / "results/injection_0000_result.hdf5"))
    assert len(result.posterior) == before["samples"][0]
