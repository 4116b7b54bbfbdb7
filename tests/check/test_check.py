"""``bilby-roq-pv2 check`` on small ini files, against what bilby_pipe's real jobs then do."""

import json
import re
from pathlib import Path

import bilby
import pytest
from bilby_pipe.parser import create_parser
from bilby_pipe.utils import convert_string_to_dict
from hypothesis import given, settings
from hypothesis import strategies as st
from pipe import jobs

from bilby_roq_pv2 import PrecessingROQLikelihood
from bilby_roq_pv2.check.ini_file import Change, IniFile
from bilby_roq_pv2.cli import main

OURS = "bilby_roq_pv2.PrecessingROQLikelihood"
STOCK = {"likelihood_type": None, "sampler": "dynesty", **jobs.prior_lines()}
TIDES = dict.fromkeys(("lambda_1", "lambda_2"), "Uniform(minimum=0, maximum=5000)")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def check(capsys):
    """Checks an ordinary analysis with these lines. Gives the report and the copy's settings."""

    def run(*flags, code=0, **changes):
        jobs.write_ini(".", **STOCK | changes)
        assert main(["check", "run.ini", "-o", "new.ini", "--force", *flags]) == code
        printed = capsys.readouterr()
        assert Path("new.ini").exists() == (code == 0)
        copy = None if code else create_parser().parse_known_args(["new.ini"])[0]
        return " ".join((printed.err if code == 2 else printed.out).split()), copy

    return run


def test_the_route_is_the_one_that_the_real_job_takes(check, messages):
    band = {"minimum_frequency": "{H1: 25, L1: 30}", "maximum_frequency": 224}
    report, copy = check(**jobs.NARROW_BAND | band, trigger_time=1126259642.4)
    assert sorted(path.name for path in Path().iterdir()) == ["new.ini", "run.ini"]
    assert (copy.likelihood_type, copy.sampler) == (OURS, "smc_roq")
    assert "IMRPhenomPv2, native" in report and "smc_roq, compiled" in report
    jobs.generate(**STOCK | jobs.NARROW_BAND | band | {"likelihood_type": OURS})
    (chosen,) = {line[5:] for line in messages if line.startswith("INFO Using the basis")}
    assert "25 to 223.75 Hz" in chosen and chosen in report


def test_the_copy_keeps_every_other_line_and_needs_no_more(check, capsys):
    check(sampler_kwargs="{\n  nlive: 500,\n  seed: 7,\n  walks: 100\n}", trigger_time="GW150914")
    old, new = (Path(name).read_text().splitlines() for name in ("run.ini", "new.ini"))
    assert [line for line in new if line not in old] == [
        "sampler-kwargs = {print_method: interval-60, seed: 7}",
        "sampler = smc_roq",
        f"likelihood-type = {OURS}",
    ]
    assert len(old) - len(new) == 3
    assert main(["check", "new.ini"]) == 0
    assert "new.ini is served as it is." in capsys.readouterr().out
    assert main(["check", "run.ini", "--output", "new.ini"]) == 2
    assert "pass --force" in capsys.readouterr().err


@pytest.mark.parametrize(
    "kind",
    [
        bilby.gw.likelihood.GravitationalWaveTransient,
        bilby.gw.likelihood.ROQGravitationalWaveTransient,
        bilby.gw.likelihood.MBGravitationalWaveTransient,
        bilby.gw.likelihood.RelativeBinningGravitationalWaveTransient,
        PrecessingROQLikelihood,
    ],
)
def test_a_likelihood_that_is_named_by_its_own_module(check, kind):
    assert check(likelihood_type=f"{kind.__module__}.{kind.__name__}")[1].likelihood_type == OURS


def test_an_roq_from_another_cluster(check):
    _, copy = check(
        likelihood_type="ROQGravitationalWaveTransient",
        roq_folder="/no/such/folder",
        roq_scale_factor=1.6,
        duration=32,
        psd_dict="{H1: /no/such.txt, L1: /no/such.txt, V1: /no/such.txt}",
        calibration_model="CubicSpline",
        spline_calibration_envelope_dict="{H1: /no/such.txt}",
    )
    assert (copy.roq_folder, copy.roq_scale_factor, copy.request_memory_generation) == (None, 1, 8)


@pytest.mark.parametrize(("curves", "gigabytes"), [(1, 8), (500, 14), (5000, None)])
def test_the_generation_job_keeps_room_for_calibration_curves(check, curves, gigabytes):
    target = {"calibration-marginalization": True, "number-of-response-curves": curves}
    Path("target.json").write_text(json.dumps(target))
    _, copy = check(duration=64, sampling_frequency=4096, reweighting_configuration="target.json")
    assert copy.request_memory_generation == gigabytes


@pytest.mark.parametrize("in_a_file", [False, True])
def test_reweighting_to_another_waveform_stays_with_bilbys_likelihood(check, in_a_file):
    target = {"waveform-approximant": "IMRPhenomPv3", "waveform-arguments-dict": {"a": 1}}
    Path("target.json").write_text(json.dumps(target))
    report, copy = check(reweighting_configuration="target.json" if in_a_file else target)
    wanted = target | {"likelihood-type": "GravitationalWaveTransient"}
    assert convert_string_to_dict(copy.reweighting_configuration) == wanted
    assert "Reweighting calls another likelihood" in report


def test_other_reweighting_is_left_alone(check):
    report, copy = check(reweighting_configuration="{prior-file: other.prior}")
    assert "likelihood-type" not in copy.reweighting_configuration
    assert "another likelihood" not in report
    assert "gone.json is neither here" in check(reweighting_configuration="gone.json")[0]


def test_multibanding_loses_its_source_model_and_its_options(check):
    _, copy = check(
        likelihood_type="MBGravitationalWaveTransient",
        frequency_domain_source_model="binary_black_hole_frequency_sequence",
        extra_likelihood_kwargs="{reference_chirp_mass: 20, basis: 4s}",
    )
    assert copy.frequency_domain_source_model == "lal_binary_black_hole"
    assert convert_string_to_dict(copy.extra_likelihood_kwargs) == {"basis": "4s"}


def test_higher_modes_through_lal(check):
    report, copy = check(waveform_approximant="IMRPhenomHM", phase_marginalization=True)
    assert "IMRPhenomHM, through LAL" in report and "multiband lattice" in report
    assert copy.phase_marginalization is False and copy.distance_marginalization is True


def test_a_prior_beyond_the_atlas_is_named_but_not_built(check, monkeypatch):
    monkeypatch.delattr("bilby_roq_pv2.selection.on_demand.cached_basis")
    light = jobs.prior_lines(chirp_mass="Uniform(minimum=0.5, maximum=0.501)")
    report, _ = check(**light, enforce_signal_duration=True)
    assert "builds a basis" in report
    assert re.search(r"signals of \d+\.\d s, in a segment of 4 s. bilby_pipe will refuse", report)


def test_a_large_lambda_is_named_as_the_cause_of_the_fallback(check):
    priors = TIDES | {
        "chirp_mass": "Uniform(minimum=1.48, maximum=1.49)",
        "lambda_2": "Uniform(minimum=0, maximum=10000)",
    }
    report, _ = check(
        **jobs.prior_lines(**priors),
        waveform_approximant="IMRPhenomPv2_NRTidalv2",
        frequency_domain_source_model="lal_binary_neutron_star",
    )
    assert "but slower. The bases hold each Λ only up to 5000." in report


def test_a_kept_sampler_gets_the_fast_post_processing(check):
    report, copy = check("--sampler", "keep", sampler="nessai", time_marginalization=True)
    assert copy.sampler == "nessai"
    assert copy.generation_function == "bilby_roq_pv2.generate_all_bbh_parameters"
    assert "time-marginalization makes" in report


def test_a_kept_sampler_that_is_not_installed_is_named(check):
    assert "No sampler named dinesty is" in check("--sampler", "keep", sampler="dinesty")[0]
    assert "No sampler" not in check("--sampler", "keep")[0]


def test_dynesty_keeps_the_options_that_stay_compiled(check):
    kwargs = "{nlive: 2000, sample: rslice, save_bounds: True, nact: 5}"
    _, copy = check("--sampler", "dynesty_roq", sampler_kwargs=kwargs)
    assert convert_string_to_dict(copy.sampler_kwargs) == {"nlive": 2000, "naccept": 60, "nact": 5}


def test_source_frame_masses_keep_their_sampler_and_sample_the_distance(check):
    mass = {"chirp_mass": None, "chirp_mass_source": "Uniform(minimum=20, maximum=22)"}
    report, copy = check(**jobs.prior_lines(**mass))
    assert "cannot run compiled chains" in report
    assert (copy.sampler, copy.distance_marginalization) == ("dynesty", False)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"waveform_approximant": "IMRPhenomTPHM"}, "IMRPhenomTPHM"),
        ({"frequency_domain_source_model": "lal_eccentric_binary_black_hole_no_spins"}, "eccentr"),
        ({"frequency_domain_source_model": "no_such_package.model"}, "no_such_package"),
        ({"likelihood_type": "lensing.JointLikelihood"}, "another likelihood"),
        ({"extra_likelihood_kwargs": "{basis: 128s}"}, "covers none of the priors"),
        (jobs.prior_lines(**TIDES), "has no tides"),
        (
            jobs.prior_lines(theta_jn=None, iota="Sine(name='iota')"),
            "rename that prior to theta_jn",
        ),
        (jobs.prior_lines(psi=None), "lack psi, which bilby needs too."),
    ],
)
def test_what_is_not_served(check, changes, cause):
    report, _ = check(code=1, **changes)
    assert report.startswith("run.ini is not served.") and cause in report


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"duration": "long"}, "--duration"),
        ({"prior_dict": None, "prior_file": "gone.prior"}, "gone.prior is neither here"),
        (jobs.prior_lines(psi="Unifrom(minimum=0, maximum=1)"), "Unifrom"),
        ({"reweighting_configuration": "run.ini"}, "is not JSON"),
        ({"minimum_frequency": "{H1: 20}"}, "required for detector L1"),
        ({"Label": "a\nlabel = b"}, "parse run.ini: Your ini file contains duplicate 'label'"),
        ({"detectors": None, "Detectors": "H1"}, "input. It ignores these keys: Detectors."),
        ({"psd_dict": "{H1: a.txt"}, "never closed"),
    ],
)
def test_a_file_that_bilby_pipe_would_refuse(check, changes, cause):
    report, _ = check(code=2, **changes)
    assert "run.ini" in report and cause in report


def test_a_misspelt_key_is_named(check):
    assert "ignores these keys: waveform-aproximant." in check(waveform_aproximant="TaylorF2")[0]


def test_a_line_that_bilby_pipe_takes_into_the_comment_above(check):
    report, _ = check(code=2, label="a  # for now,", waveform_approximant="TaylorF2")
    assert "bilby_pipe would lose the line of waveform-approximant" in report


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_gives_the_same_copy(check, encoding, capsys):
    check()
    Path("saved.ini").write_text(Path("run.ini").read_text(), encoding, newline="\r\n")
    assert main(["check", "saved.ini", "-o", "plain.ini"]) == 0
    assert "would misread this file" in capsys.readouterr().out
    assert Path("plain.ini").read_bytes() == Path("new.ini").read_bytes()


LINES = {
    "label": ["label=a", "  label : a  # { a", "label a"],
    "sampler-kwargs": ["sampler_kwargs={a: 1}", "sampler-kwargs = {\n a: 1,\n b: {c: 2}\n}"],
    "detectors": ["detectors = [H1, L1]", "detectors = [H1,\n  L1]"],
    "prior-dict": ["prior-dict = {\nsampler = 1\nlocal = 2\n}", "prior_dict={a=1,\n\tb=2}"],
    "duration": ["duration = 8", "# duration = 8", ""],
}


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.tuples(*map(st.sampled_from, LINES.values())).flatmap(st.permutations),
    st.sampled_from(list(LINES)),
)
def test_removing_a_key_leaves_its_default_and_nothing_else_changed(tmp_path_factory, lines, key):
    path = tmp_path_factory.mktemp("ini") / "a.ini"
    path.write_text("\n".join(lines) + "\n")
    ini, name = IniFile.read(path), key.replace("-", "_")
    copy = ini.changed([Change(key, None, "")])
    assert vars(copy.settings) == vars(ini.settings) | {name: create_parser().get_default(name)}
    assert copy.unknown_keys == ()


@pytest.mark.slow
def test_the_copy_runs(check, tmp_path):
    target = "{likelihood-type: GravitationalWaveTransient}"
    check(**jobs.NARROW_BAND, distance_marginalization=False, reweighting_configuration=target)
    jobs.run(tmp_path, "bilby_pipe", "new.ini", "--local")
    result = jobs.read_result(tmp_path)
    assert result.meta_data["smc_roq"]["converged"]
    assert result.meta_data["reweighted_using_rejection_sampling"]
