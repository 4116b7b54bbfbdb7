"""`analyse`, on simulated strain files and on two real events."""

import dataclasses
import json
import shutil
from pathlib import Path

import bilby
import numpy as np
import pandas as pd
import pytest
from bs4 import BeautifulSoup
from hypothesis import given, settings
from hypothesis import strategies as st
from study.recorded import (
    BLACK_HOLES,
    NEUTRON_STARS,
    TRIGGER,
    add_burst,
    simulate,
    write_as_gwosc,
)
from support import data_folder

from bilby_roq_pv2 import cli, study
from bilby_roq_pv2.study.candidate import figures
from bilby_roq_pv2.study.candidate.findings import interval
from bilby_roq_pv2.study.candidate.plan import make_plan
from bilby_roq_pv2.study.candidate.search import search
from bilby_roq_pv2.study.event import Event

QUICK = {"workers": 1, "progress": False}


def settings_of(series, **options):
    return study.EventSettings(trigger_time=TRIGGER, strain=series, **options)


def command(series, folder, *words):
    files = [f"{name}={write_as_gwosc(one, folder)}" for name, one in series.items()]
    data = ["--trigger-time", str(TRIGGER), "--strain", *files]
    return cli.main(["analyse", *data, "--outdir", str(folder / "out"), "--workers", "1", *words])


def read(folder, label="event"):
    result = bilby.result.read_in_result(str(folder / f"{label}_result.hdf5"))
    checks = result.meta_data["analyse"]["checks"]
    failed = {name: check["finding"] for name, check in checks.items() if not check["passed"]}
    return result, failed, BeautifulSoup((folder / f"{label}.html").read_text(), "html.parser")


def assert_recovered(posterior, truths, names):
    for name in names:
        assert 0.002 < np.mean(posterior[name] < truths[name]) < 0.998, name


@pytest.fixture(scope="module")
def analysed(tmp_path_factory):
    folder, (series, truths) = tmp_path_factory.mktemp("analysed"), simulate(BLACK_HOLES)
    assert command(series, folder, "--label", "A<b>&c", "--effective-samples", "2000") == 0
    return folder / "out", truths


def test_an_injection_is_recovered_and_passes_every_check(analysed):
    result, failed, page = read(analysed[0], "A<b>&c")
    names = ("chirp_mass", "mass_ratio", "luminosity_distance", "ra", "dec", "geocent_time")
    assert_recovered(result.posterior, analysed[1], names)
    assert result.posterior["network_matched_filter_snr"].median() == pytest.approx(20, abs=2.5)
    assert failed == {} and result.sampler == "smc_roq"
    assert page.h1.text == "A<b>&c" and page.find("b") is None
    assert "too heavy to be neutron stars. All 8 self-checks passed" in page.text
    median = result.posterior["mass_1_source"].median()
    assert page.select(".cards dd")[0].text.startswith(f"{median:.1f}")
    assert len(page.select(".passed")) == 8 and len(page.select("img")) >= 5
    assert not list(analysed[0].glob("*checkpoint*"))


@pytest.mark.parametrize("count", [1, 7])
def test_the_corner_plots_names_are_clear_of_its_ticks_and_its_edges(count):
    names = ["mass_1_source", "mass_2_source", "chi_eff", *"abcd"][:count]
    draws = np.random.default_rng(1).normal(0, np.geomspace(1e-3, 1e4, count), (500, count))
    figure = figures.corner(pd.DataFrame(draws, columns=names), names)
    figure.draw_without_rendering()
    named = [k for axes in figure.axes for k in (axes.xaxis, axes.yaxis) if k.get_label_text()]
    assert len(named) == 2 * count - 1
    for axis in named:
        box = axis.label.get_window_extent()
        assert figure.bbox.count_contains(box.corners()) == 4
        others = [*axis.get_ticklabels(), *(k.label for k in named if k is not axis)]
        assert not box.count_overlaps([k.get_window_extent() for k in others])


def test_nothing_is_replaced_unasked(analysed, capsys):
    words = ["--settings", str(analysed[0] / "A<b>&c_settings.json"), "--label", "A<b>&c"]
    assert cli.main(["analyze", *words, "--outdir", str(analysed[0])]) == 2
    assert "exists already" in capsys.readouterr().err


@pytest.mark.slow
def test_the_settings_repeat_the_run_from_another_place(analysed, tmp_path):
    moved = shutil.copytree(analysed[0], tmp_path / "moved")
    words = ["--settings", str(moved / "A<b>&c_settings.json"), "--outdir", str(tmp_path)]
    assert cli.main(["analyse", *words]) == 0
    assert read(tmp_path)[0].posterior.equals(read(moved, "A<b>&c")[0].posterior)


def test_noise_has_no_signal_and_its_glitch_is_found(tmp_path, messages):
    series = simulate(seed=2)[0]
    add_burst(series["L1"], TRIGGER - 3, snr=40)
    found = study.analyse(tmp_path, settings_of(series, effective_samples=2000), **QUICK)
    _, failed, page = read(tmp_path)
    assert not found.has_signal and set(failed) == {"signal", "glitches"}
    assert "L1 holds a loud glitch" in failed["glitches"] and "H1" not in failed["glitches"]
    assert f"{TRIGGER - 3:.1f}" in failed["glitches"]
    assert page.select(".banner.failed p")[0].text.startswith("No signal was found")
    assert not page.select(".cards")
    assert any(line.startswith("WARNING") and "No signal was found" in line for line in messages)
    again = Event(study.EventSettings.load(found.files["settings"]))  # from the copied strain
    assert np.array_equal(
        again.strains["L1"].values, Event(settings_of(series)).strains["L1"].values
    )


@pytest.mark.slow
def test_a_wrong_prior_and_a_wrong_curve_are_reported(tmp_path):
    series, truths = simulate(BLACK_HOLES, names=["H1"])
    series["H1"] *= 2
    options = {"asd_files": {"H1": "aLIGO_O4_high_asd.txt"}, "waveform": "IMRPhenomXAS"}
    options |= {"chirp_mass": (20, 30), "distance": (10, truths["luminosity_distance"] / 5)}
    study.analyse(tmp_path, settings_of(series, **options), **QUICK)
    failed = read(tmp_path)[1]
    assert "upper edge of the prior on the chirp mass, 30" in failed["prior edges"]
    assert "upper edge of the prior on the distance" in failed["prior edges"]
    assert "H1's noise has" in failed["noise"] and "glitches" not in failed


@pytest.mark.parametrize("chirp_mass, error", [(1.0, 0.001), (3.1, 0.015), (8.0, 0.03), (70, 0.4)])
def test_the_search_finds_a_faint_signal_beside_a_glitch(chirp_mass, error):
    source = BLACK_HOLES | {"chirp_mass": chirp_mass, "mass_ratio": 0.5, "a_1": 0.2}
    series = simulate(source | {"geocent_time": TRIGGER - 0.1}, snr=12, before=45, rate=1024)[0]
    add_burst(series["H1"], TRIGGER - 1.2, snr=200, frequency=60)
    match = search(Event(settings_of(series)), (chirp_mass / 1.3, chirp_mass * 1.5))
    assert match.is_significant and match.snr == pytest.approx(11, abs=2.5)
    assert match.chirp_mass == pytest.approx(chirp_mass, rel=error)
    assert match.time == pytest.approx(TRIGGER - 0.1, abs=0.05)


def test_light_binaries_get_tides_and_a_band_that_the_strain_holds(tmp_path):
    event = Event(settings_of(simulate(NEUTRON_STARS, before=40)[0], chirp_mass=1.2))
    analysis = make_plan(event, tmp_path).analysis
    masses, lowest = analysis.priors["chirp_mass"], analysis.settings.minimum_frequency
    assert analysis.model.approximant == "IMRPhenomPv2_NRTidalv2" and "lambda_2" in analysis.priors
    assert 1.2 < masses.minimum < 1.22 < masses.maximum < 1.24 and analysis.duration == 42
    mass = masses.minimum * 2**0.2
    lengths = [bilby.gw.utils.calculate_time_to_merger(f, mass, mass) for f in (lowest, lowest - 2)]
    assert lengths[0] < 42 - 3 < lengths[1]


@pytest.mark.parametrize("options", [{"minimum_frequency": 150}, {"duration": 4}])
def test_a_plan_is_made_where_little_of_a_signal_is_left(options, tmp_path):
    series = simulate(before=3, after=3, names=["H1"])[0]
    event = Event(settings_of(series, asd_files={"H1": "aLIGO_O4_high_asd.txt"}, **options))
    plan = make_plan(event, tmp_path)
    assert 3 < plan.match.snr < 7 and not plan.match.is_significant
    assert plan.analysis.duration <= 5 and plan.analysis.priors["luminosity_distance"].maximum > 100


def test_each_choice_can_be_overridden(tmp_path):
    band = {"minimum_frequency": 25, "maximum_frequency": 400, "reference_frequency": 30}
    priors = {"chirp_mass": (28, 40), "mass_ratio": (0.3, 0.9), "distance": (100, 9000)}
    options = {"waveform": "IMRPhenomD", "duration": 6, "maximum_spin": 0.5, "detectors": ["L1"]}
    event = Event(settings_of(simulate(BLACK_HOLES)[0], **band, **priors, **options))
    analysis = make_plan(event, tmp_path).analysis
    assert {name: getattr(analysis.settings, name) for name in band} == band
    names = ("chirp_mass", "mass_ratio", "luminosity_distance", "chi_1")
    ends = [(analysis.priors[name].minimum, analysis.priors[name].maximum) for name in names]
    assert ends == [*priors.values(), (-0.5, 0.5)]
    assert (analysis.model.name, analysis.duration, [*analysis.curves]) == ("IMRPhenomD", 6, ["L1"])


@pytest.mark.parametrize(
    "line, message",
    [
        ("--strain H1=x", "Give --strain and --trigger-time"),
        ("{data} --event GW000000 --gwosc-url {nowhere}", "not both"),
        ("{data} --chirp-mass 30 20", "two rising positive numbers"),
        ("{data} --chirp-mass 1 2 3", "two rising positive numbers"),
        ("{data} --mass-ratio 1 8", "up to 1"),
        ("{data} --chirp-mass 30 --prior-file x", "means nothing with a prior file"),
        ("{data} --duration 2.5", "whole seconds"),
        ("{data} --label ../x", "starts the files' names"),
        ("{data} --psd L1=x", "psd_files names L1, but the detectors are H1"),
        ("{data} --detectors L1", "no strain for L1"),
        ("{data} --calibration-correction H1=data", "that has an envelope"),
        ("{data}", "missing.hdf5: No such file"),
        ("--trigger-time 0 --strain H1=~/missing.hdf5", f"{Path.home()}/missing.hdf5: No such"),
        ("{data} --outdir {file}", "test_analyse.py is no writable folder"),
        ("--trigger-time nan --strain H1=x", "give a GPS time"),
        ("--trigger-time 0 --strain X9=x", "bilby knows no detector"),
        ("--settings {file}", "holds no settings of analyse"),
    ],
)
def test_bad_options(line, message, tmp_path, capsys):
    data = "--trigger-time 0 --strain H1=missing.hdf5"
    words = line.format(data=data, file=__file__, nowhere="no-url").split()
    assert cli.main(["analyse", "--outdir", str(tmp_path / "out"), *words]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_settings_of_format_1_open(tmp_path):
    path = Path(__file__).with_name("settings_1.json")
    found = study.EventSettings.load(path)
    assert (found.duration, found.psd_files["L1"]) == (8, path.with_name("event_L1_psd.txt"))
    dataclasses.replace(found, seed=np.int64(4)).save(tmp_path / "saved.json")
    assert study.EventSettings.load(tmp_path / "saved.json") == dataclasses.replace(found, seed=4)
    (tmp_path / "later.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(ValueError, match="format version 2"):
        study.EventSettings.load(tmp_path / "later.json")


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.floats(-1e4, 1e4), st.floats(1e-5, 1e4))
def test_an_interval_is_rounded_to_a_tenth_of_its_width(middle, width):
    found = interval(middle + width * np.linspace(-1, 1, 21))
    numbers = [float(text.replace("−", "-")) for text in found[:3]]
    assert numbers == pytest.approx([middle, 0.9 * width, -0.9 * width], abs=0.05 * width)


# GWTC-1 (arXiv:1811.12907): the ends of the 90% intervals, with masses in the source frame.
PUBLISHED = {
    "GW150914": [(27.1, 30.3), (32.5, 40.3), (26.2, 33.6), (-0.14, 0.11), (270, 590)],
    "GW151226": [(8.6, 9.2), (10.5, 22.5), (5.2, 9.9), (0.06, 0.38), (260, 630)],
}
PUBLISHED_NAMES = (
    *("chirp_mass_source", "mass_1_source", "mass_2_source", "chi_eff", "luminosity_distance"),
)


@pytest.mark.slow
@pytest.mark.parametrize("with_releases", [False, True], ids=["strain", "curves_and_envelopes"])
@pytest.mark.parametrize("name, time", [("GW150914", 1126259462.4), ("GW151226", 1135136350.6)])
def test_real_events(name, time, with_releases, tmp_path):
    data, sites, files = data_folder(), ("H1", "L1"), {}
    strain = {k: data / f"strain/{k[0]}-{k}_LOSC_4_V2-{int(time) - 16}-32.hdf5" for k in sites}
    if with_releases:
        files["asd_files"] = {k: data / f"psd/{name}_{k}_ASD.txt" for k in sites}
        files["calibration_files"] = {k: data / f"calibration/{name}_{k}_CalEnv.txt" for k in sites}
    wanted = study.EventSettings(trigger_time=time, strain=strain, **files)
    found = study.analyse(tmp_path, wanted, **QUICK)
    assert found.warnings == []
    assert ("recalib_L1_phase_9" in found.result.posterior) == with_releases
    for column, (low, high) in zip(PUBLISHED_NAMES, PUBLISHED[name], strict=True):
        assert low < found.result.posterior[column].median() < high


@pytest.mark.slow
def test_neutron_stars_are_recovered_with_tides(tmp_path):
    series, truths = simulate(
        NEUTRON_STARS, snr=25, before=130, rate=4096, names=["H1", "L1", "V1"]
    )
    assert command(series, tmp_path) == 0
    result, failed, page = read(tmp_path / "out")
    masses = bilby.gw.conversion.chirp_mass_and_mass_ratio_to_component_masses(1.22, 0.85)
    tilde = bilby.gw.conversion.lambda_1_lambda_2_to_lambda_tilde(300.0, 700.0, *masses)
    names = ("chirp_mass", "mass_ratio", "lambda_tilde", "luminosity_distance", "ra", "dec")
    assert_recovered(result.posterior, truths | {"lambda_tilde": tilde}, names)
    assert failed == {} and "light enough to be neutron stars" in page.text
    assert "IMRPhenomPv2_NRTidalv2" in page.text and "tidal deformability" in page.text


@pytest.mark.slow
def test_compare_takes_the_same_data(analysed, tmp_path):
    files = [f"{path.name[2:4]}={path}" for path in sorted(analysed[0].parent.glob("*.hdf5"))]
    words = ["--trigger-time", str(TRIGGER), "--strain", *files, "--maximum-frequency", "819"]
    words += ["--prior-file", str(analysed[0] / "A<b>&c.prior"), "--sampler", "smc_roq"]
    assert cli.main(["compare", *words, "--workers", "1", "--outdir", str(tmp_path)]) == 0
    theirs = bilby.result.read_in_result(str(tmp_path / "roq_0_result.hdf5"))
    ours = read(analysed[0], "A<b>&c")[0]
    assert theirs.log_bayes_factor == pytest.approx(ours.log_bayes_factor, abs=0.15)
