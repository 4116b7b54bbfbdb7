"""Studies with other waveforms than the default: aligned spins, higher modes and tides."""

import dataclasses
import json
from pathlib import Path

import bilby
import numpy as np
import pandas as pd
import pytest
from bilby.gw import conversion

from bilby_roq_pv2.cli import main
from bilby_roq_pv2.study import Settings, run_campaign
from bilby_roq_pv2.study.analysis import Analysis
from bilby_roq_pv2.study.injections import draw_injections, read_injections

PRIOR = Path(__file__).with_name("quick.prior")
TIDAL = "IMRPhenomD_NRTidalv2"
SETTINGS = Settings(
    detectors=["H1"], minimum_frequency=40, maximum_frequency=256, nlive=30, naccept=2,
    check_samples=10,
)  # fmt: skip
STARS = dataclasses.replace(SETTINGS, waveform=TIDAL, minimum_frequency=100, maximum_frequency=512)
ALIGNED = dict.fromkeys(("a_1", "a_2", "tilt_1", "tilt_2", "phi_12", "phi_jl"))
ALIGNED |= {"chi_1": "0.0", "chi_2": "-0.02"}
LIGHT = ALIGNED | {"chirp_mass": "1.4", "mass_ratio": "0.9", "luminosity_distance": "60.0"}
LAMBDAS = {"lambda_1": "0.0", "lambda_2": "Uniform(0, 3000)"}
TILDES = {"lambda_tilde": "Uniform(0, 1000)", "delta_lambda_tilde": "Uniform(-1000, 1000)"}


def prior_with(folder, **changes):
    lines = dict(line.split(" = ", 1) for line in PRIOR.read_text().splitlines()[1:]) | changes
    (folder / "my.prior").write_text("".join(f"{k} = {v}\n" for k, v in lines.items() if v))
    return folder / "my.prior"


def with_waveform(name, **changes):
    return dataclasses.replace(SETTINGS, waveform=name, **changes)


@pytest.mark.parametrize("tides", [LAMBDAS, pytest.param(TILDES, marks=pytest.mark.slow)])
def test_a_tidal_campaign(tmp_path, tides):
    prior = prior_with(tmp_path, **LIGHT, **tides)
    table = run_campaign(tmp_path, 1, prior_file=prior, settings=STARS, workers=1, progress=False)
    assert list(table["error"]) == [""]
    assert table["largest_log_likelihood_error"][0] < 0.01
    assert {"lambda_2", "lambda_tilde", "delta_lambda_tilde"} <= set(table.attrs["p_values"])
    result = bilby.read_in_result(str(tmp_path / "results/injection_0000_result.hdf5"))
    posterior, truth = result.posterior, result.injection_parameters
    assert posterior[["lambda_1", "lambda_2"]].min().min() >= 0
    wanted = conversion.generate_tidal_parameters(posterior)
    for name in TILDES:
        np.testing.assert_allclose(posterior[name], wanted[name], atol=1e-6)
        assert table[f"{name}_level"][0] == np.mean(posterior[name] < truth[name])
    assert tides is TILDES or result.meta_data["dynesty_roq"]["walker"] == "compiled"
    assert TIDAL in (tmp_path / "campaign.html").read_text()


def test_an_injection_is_lals_signal_with_its_tides(tmp_path):
    settings = dataclasses.replace(STARS, zero_noise=True)
    analysis = Analysis.prepare(prior_with(tmp_path, **LIGHT, **LAMBDAS), settings)
    (injection,) = draw_injections(analysis, [0])
    (ifo,) = analysis.simulate(injection.signal, injection.trigger, 0)

    def response(**changes):
        source = {k: injection.signal[k] for k in analysis.model.parameters} | changes
        strain = bilby.gw.source.lal_binary_neutron_star(
            ifo.frequency_array, **source, waveform_approximant=TIDAL, minimum_frequency=100.0,
            reference_frequency=20.0,
        )  # fmt: skip
        return ifo.get_detector_response(strain, injection.signal)

    np.testing.assert_allclose(ifo.frequency_domain_strain, response(), rtol=1e-9)
    assert not np.allclose(ifo.frequency_domain_strain, response(lambda_2=0.0), 0.01, 0)


def rows_of(folder, analysis, **columns):
    row = {"phase": 1.0, "geocent_time": 1126259642.41} | columns
    pd.DataFrame([row]).to_csv(folder / "rows.csv", index=False)
    return read_injections(analysis, folder / "rows.csv", slice(None))


def test_tidal_columns_of_an_injection_file(tmp_path):
    analysis = Analysis.prepare(prior_with(tmp_path, **LIGHT, **TILDES), STARS)
    (first,) = rows_of(tmp_path, analysis, lambda_1=200.0, lambda_2=700.0)
    tildes = {name: first.parameters[name] for name in TILDES}
    (second,) = rows_of(tmp_path, analysis, **tildes)
    assert [second.signal["lambda_1"], second.signal["lambda_2"]] == pytest.approx([200, 700])
    for columns, message in [
        ({}, "no column for lambda_1, lambda_2"),
        ({"lambda_1": 200, "lambda_2": 700, "lambda_tilde": 90}, "lambda_tilde is 90, but"),
        ({"lambda_tilde": 10, "delta_lambda_tilde": 900}, r"lambda_\d is -"),
    ]:
        with pytest.raises(ValueError, match=message):
            rows_of(tmp_path, analysis, **columns)
    one = Analysis.prepare(prior_with(tmp_path, **LIGHT, lambda_tilde="Uniform(0, 900)"), STARS)
    with pytest.raises(ValueError, match="has only lambda_tilde, which makes it"):
        rows_of(tmp_path, one, lambda_1=200.0, lambda_2=700.0)


@pytest.mark.parametrize("name", ["lambda_1", "lambda_2", *TILDES])
def test_tides_are_refused_by_name_without_a_tidal_waveform(tmp_path, name):
    with pytest.raises(ValueError, match=f": {name} is no parameter of IMRPhenomPv2"):
        Analysis.prepare(prior_with(tmp_path, **{name: "Uniform(-5, 0)"}), SETTINGS)
    with pytest.raises(ValueError, match=f": {name} is not 0"):
        rows_of(tmp_path, Analysis.prepare(PRIOR, SETTINGS), **{name: 3.0})


@pytest.mark.parametrize(
    ("prior", "waveform", "message"),
    [
        (None, TIDAL, "has tides, but the default prior has none"),
        (PRIOR, "IMRPhenomXAS", "has tilted spins, but IMRPhenomXAS takes only aligned"),
        (PRIOR, "IMRPhenomNone", "'IMRPhenomNone' is not one of LAL's"),
    ],
)
def test_a_prior_that_does_not_suit_the_waveform(prior, waveform, message):
    with pytest.raises(ValueError, match=message):
        Analysis.prepare(prior, with_waveform(waveform))


def test_the_default_prior_is_aligned_for_an_aligned_waveform():
    analysis = Analysis.prepare(None, with_waveform("IMRPhenomXAS"))
    injections = draw_injections(analysis, range(8))
    assert {one.signal["tilt_1"] for one in injections} == {0, np.pi}
    assert {"chi_1", "chi_2"} <= set(analysis.free_names())
    first = injections[0]
    detectors = analysis.simulate(first.signal, first.trigger, 0)
    assert analysis.likelihood(detectors, first.trigger).phase_marginalization


def test_a_rounded_tilt_is_aligned(tmp_path):
    prior = prior_with(tmp_path, **ALIGNED | {"chi_1": "Uniform(-0.9, 0.9)"})
    analysis = Analysis.prepare(prior, with_waveform("IMRPhenomXAS"))
    columns = {"chirp_mass": 31, "luminosity_distance": 2000, "a_1": 0.5, "tilt_1": 3.14159}
    (injection,) = rows_of(tmp_path, analysis, **columns)
    assert analysis.simulate(injection.signal, injection.trigger, 0)[0].meta_data["optimal_SNR"] > 1


def test_higher_modes_get_a_longer_segment_and_a_sampled_phase(messages):
    usual = Analysis.prepare(None, Settings())
    longer = Analysis.prepare(None, Settings(waveform="IMRPhenomXPHM"))
    assert usual.duration == 4 and longer.duration >= 8
    assert not messages
    Analysis.prepare(None, Settings(waveform="IMRPhenomXPHM", duration=4))
    assert "in its mode with m = 4" in messages[0]
    analysis = Analysis.prepare(PRIOR, with_waveform('IMRPhenomXPHM {"PhenomXPrecVersion": 102}'))
    (injection,) = draw_injections(analysis, [0])
    detectors = analysis.simulate(injection.signal, injection.trigger, 0)
    likelihood = analysis.likelihood(detectors, injection.trigger)
    assert not likelihood.phase_marginalization
    assert likelihood.meta_data["waveform_arguments"]["PhenomXPrecVersion"] == 102


def shared_words(folder):
    words = ["--prior-file", str(prior_with(folder, **ALIGNED)), "--outdir", str(folder)]
    words += ["--detectors", "H1", "--minimum-frequency", "40", "--maximum-frequency", "256"]
    return [*words, "--nlive", "20", "--naccept", "2", "--workers", "1", "--quiet"]


def test_a_campaign_keeps_its_waveform(tmp_path, capsys):
    campaign = ["campaign", *shared_words(tmp_path), "--injections", "1", "--check-samples", "5"]
    assert main([*campaign, "--waveform", "imrphenomxas"]) == 0
    stored = json.loads((tmp_path / "campaign.json").read_text())["configuration"]
    assert stored["waveform"] == "IMRPhenomXAS"
    assert main(campaign) == 2
    assert "its waveform is IMRPhenomXAS, not IMRPhenomPv2" in capsys.readouterr().err


@pytest.mark.slow
def test_a_comparison_has_a_flag_for_each_waveform(tmp_path):
    flags = ["--sampled-waveform", "IMRPhenomXAS", "--waveform", "IMRPhenomD"]
    assert main(["compare", *shared_words(tmp_path), *flags]) == 1  # so few samples are too few
    assert "IMRPhenomD less IMRPhenomXAS" in (tmp_path / "compare.html").read_text()
    result = bilby.read_in_result(str(tmp_path / "roq_0_result.hdf5"))
    assert result.waveform_approximant == "IMRPhenomXAS"


@pytest.mark.slow
def test_a_comparison_of_the_two_versions_of_native_tides(tmp_path):
    prior = prior_with(tmp_path, **LIGHT, **TILDES)
    band = "--detectors H1 --minimum-frequency 100 --maximum-frequency 512 --sampler smc_roq"
    waveforms = "--sampled-waveform IMRPhenomPv2_NRTidal --waveform IMRPhenomPv2_NRTidalv2"
    words = f"compare --prior-file {prior} {band} {waveforms} --outdir {tmp_path}/out"
    assert main(words.split()) == 0
    (page,) = (tmp_path / "out").glob("*.html")
    text = page.read_text(encoding="utf-8")
    assert "IMRPhenomPv2_NRTidalv2" in text and "lambda_tilde" in text
