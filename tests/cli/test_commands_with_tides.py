"""The commands for two neutron stars: from `build` to stock bilby's ROQ, and the studies."""

import bilby
import pandas as pd
import pytest
from bilby.core.prior import Uniform
from support import assert_within_tolerance, full_likelihood, lal_case, make_generator

from bilby_roq_pv2 import Basis, PrecessingROQLikelihood
from bilby_roq_pv2.cli import main

FIRST, SECOND = "IMRPhenomPv2_NRTidal", "IMRPhenomPv2_NRTidalv2"
PRIOR = """\
chirp_mass = Uniform(minimum=1.4, maximum=1.41)
mass_ratio = Uniform(minimum=0.8, maximum=1)
chi_1 = Uniform(minimum=-0.02, maximum=0.02)
chi_2 = Uniform(minimum=-0.02, maximum=0.02)
lambda_1 = Uniform(minimum=0, maximum=5000)
lambda_2 = Uniform(minimum=0, maximum=5000)
"""
BAND = "--minimum-frequency 100 --maximum-frequency 512"


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("built")
    (folder / "my.prior").write_text(PRIOR)
    quick = "--draws 2e3 --maximum-patches 1 --workers 1 --quiet"
    words = f"build --prior-file {folder}/my.prior --waveform {SECOND} {BAND} {quick}"
    assert main([*words.split(), "--output", f"{folder}/stars.h5"]) == 0
    return folder / "stars.h5"


def test_info_validate_and_report(built, tmp_path, capsys):
    assert main(["info", str(built)]) == 0
    assert f"lambda_1 and lambda_2 0 to 5000, for {FIRST} too" in capsys.readouterr().out
    assert Basis.load(built).certificate["confirmed"]["lal"]["errors"]["log_likelihood"] < 0.05
    assert main(["validate", str(built), "--draws", "2e3", "--workers", "1"]) == 0
    assert main(["report", str(built), "--output", str(tmp_path / "stars.html")]) == 0
    assert "lambda_2 0 to 5000" in (tmp_path / "stars.html").read_text(encoding="utf-8")


def test_a_prior_with_tides_needs_a_waveform_that_has_them(built, capsys):
    assert main(["build", "--prior-file", f"{built.parent}/my.prior", "--dry-run"]) == 0
    assert "has tides, but IMRPhenomPv2 has none" in capsys.readouterr().err


def test_a_prior_beyond_the_stiffest_star_is_named(tmp_path, capsys):
    (path := tmp_path / "my.prior").write_text(PRIOR.replace("5000", "20000"))
    assert main(["build", "--prior-file", str(path), "--waveform", SECOND, "--dry-run"]) == 0
    assert "up to 20000, but a basis holds each only to 5000" in capsys.readouterr().err


@pytest.mark.parametrize("waveform", [FIRST, SECOND])
def test_the_export_serves_stock_bilby_and_comes_back(built, waveform, tmp_path, capsys):
    path = str(tmp_path / "stars.hdf5")
    assert main(f"export {built} --format bilby --duration 4 --output {path}".split()) == 0
    assert "each with lambda_1 and lambda_2 0 to 5000" in capsys.readouterr().out
    signal = {"chirp_mass": 1.405, "a_1": 0.01, "a_2": 0.01}
    data = {"names": ["H1"], "minimum_frequency": 100, "sampling_frequency": 1024, "snr": 20}
    ifos, generator, priors, injection = lal_case(waveform, "128s", None, signal, **data)
    priors.update(chirp_mass=Uniform(1.4, 1.41), mass_ratio=Uniform(0.8, 1))
    priors.update(a_1=Uniform(0, 0.02), a_2=Uniform(0, 0.02))
    full = full_likelihood(ifos, generator)
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors, basis=path)
    assert_within_tolerance(ours, full, priors, injection, 4, 10)
    assert ours.counts["roq"] == sum(ours.counts.values())
    model, convert = bilby.gw.source.binary_neutron_star_roq, generator.parameter_conversion
    at_nodes = make_generator(
        ifos, model, convert, waveform_approximant=waveform, minimum_frequency=None
    )
    stock = bilby.gw.likelihood.ROQGravitationalWaveTransient(
        ifos, at_nodes, priors, linear_matrix=path, quadratic_matrix=path
    )
    # bilby's own interpolation in time costs it more than the basis does.
    wanted = full.log_likelihood_ratio(injection)
    assert stock.log_likelihood_ratio(injection) == pytest.approx(wanted, abs=0.05)


def study(command, folder):
    """With few free parameters, and a short signal. The command ends in the waveform's flag."""
    fixed = dict(mass_ratio=0.9, chi_1=0, chi_2=0, theta_jn=0.5, psi=1, ra=1, dec=0.5)
    lines = [f"{name} = {value}" for name, value in fixed.items()] + [
        "chirp_mass = Uniform(minimum=1.49, maximum=1.5)",
        "lambda_1 = Uniform(minimum=0, maximum=5000)",
        "lambda_2 = Uniform(minimum=0, maximum=5000)",
        "luminosity_distance = PowerLaw(alpha=2, minimum=20, maximum=40)",
        "phase = Uniform(minimum=0, maximum=2 * np.pi)",
    ]
    (folder / "my.prior").write_text("\n".join(lines))
    words = f"{command} {SECOND} --prior-file {folder}/my.prior --outdir {folder}/out"
    quick = "--detectors H1 --minimum-frequency 100 --sampler smc_roq --workers 1"
    assert main(f"{words} {quick}".split()) == 0
    return folder / "out"


def test_a_campaign_reports_the_tides_and_checks_them_against_lal(tmp_path):
    folder = study("campaign --injections 1 --check-samples 10 --waveform", tmp_path)
    (row,) = pd.read_csv(next(folder.glob("*.csv"))).to_dict("records")
    assert row["largest_log_likelihood_error"] < 0.01
    assert 0 < row["lambda_tilde_level"] < 1


@pytest.mark.slow
def test_a_comparison_with_tides(tmp_path):
    folder = study("compare --sampled-waveform", tmp_path)
    assert "lambda_tilde" in bilby.read_in_result(str(folder / "reference_result.hdf5")).posterior
