"""Injection tables, noise curves and priors: odd spellings are read, and bad ones named."""

import json
from pathlib import Path

import bilby
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import data_folder

from bilby_roq_pv2.study import Settings
from bilby_roq_pv2.study.analysis import DEFAULT_PRIOR, Analysis
from bilby_roq_pv2.study.injection_file import read_injection_file
from bilby_roq_pv2.study.injections import check_prior, draw_injections, read_injections
from bilby_roq_pv2.study.noise import curve_of, read_curve
from bilby_roq_pv2.study.text_table import to_numbers, write_csv

ROW = {
    "mass_1": 40.5,
    "mass_2": 30.25,
    "a_1": 0.5,
    "a_2": 0.125,
    "tilt_1": 1.0,
    "tilt_2": 2.0,
    "phi_12": 1.5,
    "phi_jl": 0.25,
    "luminosity_distance": 1196.125,
    "theta_jn": 0.75,
    "psi": 2.5,
    "phase": 1.25,
    "ra": 1.375,
    "dec": -1.25,
    "geocent_time": 1126259642.413,
}
TABLE = pd.DataFrame([ROW, ROW | {"mass_1": 45.0}])
CSV = TABLE.to_csv(index=False)
SPELLINGS = {
    "bilby_pipe": TABLE.to_csv(index=False, sep=" ").encode(),
    "aligned": TABLE.astype(str).to_string(index=False).encode(),
    "numpy": ("# " + TABLE.to_csv(index=False, sep=" ")).encode(),
    "index": TABLE.to_csv().encode(),
    "excel": CSV.replace("\n", ",,\r\n").encode("utf-8-sig") + b",,,\r\n",
    "german": b"sep=;\r\n" + TABLE.to_csv(index=False, sep=";", decimal=",").encode(),
    "unicode text": TABLE.to_csv(index=False, sep="\t").encode("utf-16"),
    "quoted": TABLE.to_csv(index=False, quoting=1).encode(),
    "titled": ("Signale für O4\n\n" + CSV.replace("mass_1", " Mass 1")).encode("cp1252"),
    "thousands": CSV.replace("1196.125", '"1,196.125"').replace("-1.25", "−1.25").encode(),
    "comma and space": CSV.replace(",", ", ").encode(),
    "tall notes": TABLE.assign(notes="a\nb").iloc[:, ::-1].to_csv(index=False).encode(),
    "stray quotes": TABLE.assign(notes='"a').to_csv(index=False, quoting=3).encode(),
    "json": json.dumps({"injections": TABLE}, cls=bilby.core.utils.BilbyJsonEncoder).encode(),
    "commented json": ("// two signals\n" + TABLE.to_json(orient="records")).encode(),
    "one cell a line": "".join(
        f'"{line}",\n' for line in CSV.replace(",", " ").splitlines()
    ).encode(),
    "records": TABLE.to_json(orient="records").encode(),
}


@pytest.fixture(scope="module")
def analysis():
    return Analysis.prepare(None, Settings(detectors=["H1", "L1"]))


def prior_with(tmp_path, **changes):
    lines = dict(line.split(" = ", 1) for line in DEFAULT_PRIOR.read_text().splitlines()) | changes
    path = tmp_path / "my.prior"
    path.write_text("".join(f"{k} = {v}\n" for k, v in lines.items() if v is not None))
    return path


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spreadsheets_give_the_same_injections(tmp_path, spelling):
    (path := tmp_path / "table").write_bytes(SPELLINGS[spelling])
    assert [entry.values for entry in read_injection_file(path)] == TABLE.to_dict("records")


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False)), st.sampled_from(".,"))
def test_numbers_are_read_exactly_with_either_mark(values, mark):
    cells = [repr(value).replace(".", mark) for value in [0.5, *values]]
    assert to_numbers(cells, str).tolist() == [0.5, *values]


COMMENTED = [
    # The text, then the labels and first masses that are read, and whether a row is left out.
    ("label mass_1 mass_2\na 40 30\n#b 50 20\n", {"a": 40}, True),
    ("label,mass_1,mass_2\n# a remark\n# b,50,20\na,40,30\n", {"a": 40}, True),
    ("mass_1 mass_2\n# 50 20\n40 30\n", {"": 40}, True),
    ("mass_1 mass_2\n#50 20 # too heavy\n40 30\n", {"": 40}, True),
    ("label mass_1 mass_2\n# from 2020\na 40 30\n", {"a": 40}, False),
    ("# ra and dec are in radians\nmass_1 mass_2\n40 30\n", {"": 40}, False),
    ("Signals with ra and dec fixed\n# mass_1 mass_2\n40 30\n", {"": 40}, False),
    ("# mass_1 mass_2\n# mass_2 is less than mass_1\n40 30\n", {"": 40}, False),
    ("# mass_2 mass_1\nmass_1,mass_2\n40,30\n", {"": 40}, False),
    ("mass_1 mass_2  # not ra or dec\n40 30  # the loud one\n", {"": 40}, False),
    ("mass_1,mass_2 # solar, both\n40,30 # loud, near\n", {"": 40}, False),
    ('label mass_1 mass_2\na 40 30 # "loud\nb 41 30 # too"\n', {"a": 40, "b": 41}, False),
    ("mass_1,run #,label,mass_2\n40,#7,GW #1,30 # loud\n", {"GW #1": 40}, False),
    ("mass_1,mass_2,label\n40,30,a # loud, near\n", {"a": 40}, False),
    ("# mass_1 mass_2\n40 30\n# mass_1 mass_2\n# 50 20\n", {"": 40}, True),
]


@pytest.mark.parametrize(("text", "masses", "is_left_out"), COMMENTED)
def test_comments_in_a_table(tmp_path, messages, text, masses, is_left_out):
    (path := tmp_path / "table").write_text(text)
    found = [(one.label, one.values) for one in read_injection_file(path)]
    assert found == [(label, {"mass_1": mass, "mass_2": 30}) for label, mass in masses.items()]
    assert any("is left out" in line for line in messages) == is_left_out


def test_a_column_that_a_spreadsheet_added_to_a_table_with_spaces(tmp_path):
    (path := tmp_path / "table").write_text("mass_1 mass_2 a_1,label\n40.5 30 0,first\n")
    (entry,) = read_injection_file(path)
    assert (entry.label, entry.values) == ("first", {"mass_1": 40.5, "mass_2": 30, "a_1": 0})
    path.write_text("mass_1 mass_2 a_1,label\n40,5 30 0\n")
    with pytest.raises(ValueError, match="3 cells for 4 columns"):
        read_injection_file(path)


def test_joined_tables_must_agree_on_their_columns(tmp_path):
    (path := tmp_path / "table").write_text("# mass_1 mass_2\n40 30\n# mass_2 mass_1\n30 40\n")
    with pytest.raises(ValueError, match="line 3: this header differs from that on line 1"):
        read_injection_file(path)


def test_a_spreadsheets_error_is_no_comment(tmp_path):
    path = tmp_path / "table"
    path.write_text("f PSD\n#VALUE! 1e-46\n30 1e-46\n40 1e-46\n")
    with pytest.raises(ValueError, match="line 2: '#VALUE!' is not"):
        read_curve(path, False)


def test_an_ambiguous_comma_is_not_guessed():
    with pytest.raises(ValueError, match=r"cell 1: '1,196' may be 1196 or 1\.196"):
        to_numbers(["30", "1,196"], lambda index: f"cell {index}")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mass_1": 300.0}, r"line 3, injection 1: chirp_mass is 7\d.* 25 to 50 of the default"),
        ({"a_1": 1.5}, "injection 1: a_1 is 1.5, outside"),
        ({"mass_2": -3.0}, "injection 1: mass_2 is -3, but must be positive"),
        ({"dec": 45.0}, "injection 1: dec is 45, outside"),
        ({"ra": 83.6}, "injection 1: ra is 83.6, outside"),
        ({"psi": "n/a"}, "line 3, injection 1, psi: 'n/a' is not a finite number"),
        ({"mass_1": "#N/A"}, "line 3, injection 1, mass_1: '#N/A' is not"),
        ({"psi": None}, "injection 1, psi: the cell is empty"),
        ({"lambda_2": 400.0}, "injection 0: lambda_2 is not 0"),
        ({"reference_frequency": 50.0}, "spins are given at 50 Hz"),
        ({"f_ref": 50.0}, "spins are given at 50 Hz"),
        ({"Reference frequency (Hz)": 50.0}, "spins are given at 50 Hz"),
        ({"geocent_time": 1.1e12}, "injection 1: geocent_time is 1.1e.12. Give GPS seconds"),
        ({"chirp_mass": 28.0}, "injection 0: .* the other columns make it"),
        ({"chi_eff": -0.7}, "injection 0: chi_eff is -0.7, but the other columns"),
        ({"chi_p": 0.0}, "injection 0: chi_p is 0, but the other columns"),
        ({"spin_2z": 0.3}, "injection 0: spin_2z is 0.3, but the other columns"),
        ({"spin_1x": 0.0, "spin_1y": 0.1}, r"injection 0: the length of \(spin_1x, spin_1y\) is"),
    ],
)
def test_a_bad_row_is_named(tmp_path, analysis, changes, message):
    pd.DataFrame([changes | ROW, ROW | changes]).to_csv(tmp_path / "bad.csv", index=False)
    with pytest.raises(ValueError, match=f"bad.csv, .*{message}"):
        read_injections(analysis, tmp_path / "bad.csv", slice(None))


def test_all_of_bilbys_derived_columns_agree(tmp_path, analysis):
    whole = bilby.gw.conversion.generate_all_bbh_parameters(TABLE.copy())
    assert {"chi_p", "spin_1x", "mass_1_source"} <= set(whole)
    whole.drop(columns="reference_frequency").to_csv(tmp_path / "all.csv")
    found = read_injections(analysis, tmp_path / "all.csv", slice(None))
    assert [one.signal for one in found] == [pytest.approx(ROW), pytest.approx(dict(TABLE.iloc[1]))]


def test_a_gap_between_spaces_does_not_shift_the_cells(tmp_path):
    TABLE.assign(psi=[2.5, None], rank=1).to_csv(tmp_path / "gap.dat", sep=" ", index=False)
    with pytest.raises(ValueError, match="line 3, injection 1: there are 15 cells for 16 columns"):
        read_injection_file(tmp_path / "gap.dat")


def test_what_is_left_out_or_rounded_is_said(tmp_path, messages):
    (tmp_path / "table").write_text("id,q,mass_1,mass_2,geocent_time\n#1,1,3,2,0\n2,1,3,2,1.13E+09")
    assert len(read_injection_file(tmp_path / "table")) == 1
    for text in ("line 2 starts with #", "ignored: id, q.", "has rounded geocent_time"):
        assert any(text in line for line in messages)


def test_delta_phase_follows_a_turned_psi(tmp_path, analysis):
    TABLE.assign(psi=4.0).to_csv(tmp_path / "turned.csv")
    (found,) = read_injections(analysis, tmp_path / "turned.csv", slice(1))
    assert found.parameters["delta_phase"] == pytest.approx(ROW["phase"] + 4.0 - np.pi)


@pytest.mark.parametrize("name", list(ROW))
def test_a_missing_column_is_named(tmp_path, analysis, name):
    TABLE.drop(columns=name).to_csv(tmp_path / "short.csv", index=False)
    with pytest.raises(ValueError, match=f"short.csv has no column for .*{name}"):
        read_injections(analysis, tmp_path / "short.csv", slice(None))


def test_a_long_signal_is_named(tmp_path):
    short = Analysis.prepare(None, Settings(detectors=["H1"], minimum_frequency=11, duration=1))
    (tmp_path / "long.csv").write_text(CSV)
    with pytest.raises(ValueError, match=r"line 2, injection 0: .* longer than the 1 s segment"):
        read_injections(short, tmp_path / "long.csv", slice(None))
    with pytest.raises(ValueError, match=r"prior, injection 0: .* longer than the 1 s segment"):
        draw_injections(short, [0])


def test_bilby_pipes_own_files(tmp_path):
    distance = "Uniform(minimum=100, maximum=5000)"
    wide = Analysis.prepare(prior_with(tmp_path, luminosity_distance=distance), Settings())
    folder = data_folder() / "injections"
    text, table, pair = (read_injections(wide, f, slice(None)) for f in sorted(folder.iterdir()))
    assert text == table
    assert text[0].parameters["psi"] == pytest.approx(4.598893165588379 - np.pi)
    assert text[0].parameters["chirp_mass"] == pytest.approx(30 / 2**0.2)
    assert [one.parameters["mass_2"] for one in pair] == [45, 45]


def test_a_files_injections_lie_anywhere_in_their_time_window(tmp_path, analysis):
    pd.DataFrame([ROW] * 20).to_csv(tmp_path / "same.csv")
    found = read_injections(analysis, tmp_path / "same.csv", slice(None))
    offsets = [one.parameters["H1_time"] - one.trigger for one in found]
    assert -0.1 < min(offsets) < -0.05 and 0.05 < max(offsets) < 0.1


def test_real_data_leave_room_for_the_taper(tmp_path, messages):
    path = prior_with(tmp_path, chirp_mass="Uniform(minimum=12.3, maximum=45)")
    assert Analysis.prepare(path, Settings(detectors=["H1"])).duration == 4
    assert Analysis.prepare(path, Settings(detectors=["H1"]), is_real=True).duration == 8
    assert not messages
    Analysis.prepare(path, Settings(detectors=["H1"], duration=4), is_real=True)
    assert "cuts off its start" in messages[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"psi": None}, "has no prior for psi"),
        ({"recalib_H1_phase_0": "Gaussian(mu=0, sigma=0.1)"}, "recalib_H1_phase_0 is no parameter"),
        ({"lambda_1": "Uniform(minimum=0, maximum=100)"}, "lambda_1 is no parameter"),
        ({"geocent_time": "Uniform(minimum=0, maximum=100)"}, "does not fit in the segment"),
        ({"chi_eff": "Constraint(minimum=0.1, maximum=0.3)"}, "ignore the constraint on chi_eff"),
        ({"mass_1_source": "Constraint(minimum=30, maximum=32)"}, "ignore the constraint on mass"),
    ],
)
def test_a_bad_prior_is_named(tmp_path, changes, message):
    with pytest.raises(ValueError, match=f"my.prior.*{message}"):
        check_prior(Analysis.prepare(prior_with(tmp_path, **changes), Settings(detectors=["H1"])))


def test_the_duration_holds_the_prior(tmp_path):
    path = prior_with(tmp_path, chirp_mass="Uniform(minimum=5.141979, maximum=9.519249)")
    assert Analysis.prepare(path, Settings(detectors=["H1"])).duration == 16


def test_an_injection_depends_only_on_its_number(analysis):
    three = draw_injections(analysis, [0, 1, 2])
    assert draw_injections(analysis, [2]) == three[2:]
    assert len({one.parameters["chirp_mass"] for one in three}) == 3
    signal, trigger = three[0].signal, three[0].trigger
    data = [analysis.simulate(signal, trigger, n)[0].frequency_domain_strain for n in (0, 1, 0)]
    assert np.array_equal(data[0], data[2])
    assert not np.array_equal(data[0], data[1])


def test_the_signal_is_lals_and_arrives_inside_the_time_prior():
    quiet = Analysis.prepare(None, Settings(detectors=["H1", "L1"], zero_noise=True))
    (injection,) = draw_injections(quiet, [0])
    ifos = quiet.simulate(injection.signal, injection.trigger, 0)
    arguments = {"waveform_approximant": "IMRPhenomPv2", "reference_frequency": 20.0}
    strain = bilby.gw.source.lal_binary_black_hole(
        ifos.frequency_array, *list(injection.signal.values())[:11], **arguments
    )
    wanted = ifos[1].get_detector_response(strain, injection.signal)
    assert np.array_equal(ifos[1].frequency_domain_strain, wanted)
    sky = [injection.signal[name] for name in ("ra", "dec", "geocent_time")]
    arrival = sky[2] + ifos[0].time_delay_from_geocenter(*sky)
    assert abs(arrival - injection.parameters["H1_time"]) < 1e-6
    assert abs(arrival - injection.trigger) < 0.1


@pytest.mark.parametrize(
    ("kind", "top", "value", "message"),
    [
        ("psd_files", 2048, 1e-23, "was given as a PSD.*--asd"),
        ("asd_files", 2048, 1e-46, "was given as an ASD.*--psd"),
        ("psd_files", 512, 1e-46, "covers 10 to 512 Hz, but the band is 20 to 1024 Hz"),
        ("psd_files", 2048, 0.0, "is not positive at"),
        ("asd_files", 2048, -1e-23, "is not positive at"),
        ("psd_files", 2048, np.nan, "holds no table"),
    ],
)
def test_a_bad_noise_curve_is_named(tmp_path, kind, top, value, message):
    np.savetxt(tmp_path / "h1.txt", [(f, value) for f in np.linspace(10, top, 9)])
    with pytest.raises(ValueError, match=f"h1.txt {message}"):
        curve_of("H1", Settings(**{kind: {"H1": tmp_path / "h1.txt"}}), 4.0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("10 1e-46\n20 1e-46\n30 1e-46\n10 2e-46\n20 2e-46", "line 4: the frequencies turn back"),
        ("1e-46 1e-45\n2e-46 2e-45", "neither column is a frequency"),
        ("10 1e-46 3e-46\n20 2e-46 4e-46", "line 1: there are 3 columns"),
        ("10 1e-46\n20 nan\n30 1e-46", "line 2: 'nan' is not a finite number"),
    ],
)
def test_a_muddled_noise_curve_is_named(tmp_path, text, message):
    (tmp_path / "h1.txt").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_curve(tmp_path / "h1.txt", False)


@pytest.mark.parametrize(
    "text",
    [
        "0 inf\n10 1e-46\n20 2e-46\n30 inf",
        "10, 1e-46\n20, 2e-46",
        "PSD f\n1e-46 10\n2e-46 20",
        "f,PSD,notes\n10,1e-46,checked\n20,2e-46,",
        "# 5 1e-44\n10 1e-46# seismic; high\n  # 15 1e-40\n20 2e-46  # mains",
        "10,1e-46 # low, flat\n20,2e-46,# mains",
    ],
)
def test_noise_curves_as_people_write_them(tmp_path, text):
    (tmp_path / "h1.txt").write_text(text)
    assert np.array_equal(read_curve(tmp_path / "h1.txt", False), [[10, 20], [1e-46, 2e-46]])


def test_an_infinite_density_is_a_notch(tmp_path):
    (tmp_path / "h1.txt").write_text("10 1e-46\n59 1e-46\n60 inf\n61 1e-46\n2048 1e-46")
    chosen = Settings(detectors=["H1"], psd_files={"H1": tmp_path / "h1.txt"})
    notched = Analysis.prepare(None, chosen)
    (injection,) = draw_injections(notched, [0])
    (ifo,) = notched.simulate(injection.signal, injection.trigger, 0)
    assert np.isfinite(ifo.frequency_domain_strain).all()
    weights = 1e-46 / ifo.power_spectral_density_array[ifo.frequency_mask]
    is_outside = np.abs(ifo.frequency_array[ifo.frequency_mask] - 60) >= 1
    assert weights == pytest.approx(is_outside.astype(float), abs=1e-12)


def test_noise_curves_are_read_as_bilby_reads_them(tmp_path):
    wanted = bilby.gw.detector.PowerSpectralDensity(asd_file="aLIGO_early_asd.txt")
    assert np.array_equal(read_curve("aLIGO_early_asd.txt", True).power, wanted.psd_array)
    table = pd.DataFrame({"f (Hz)": wanted.frequency_array, "PSD": wanted.psd_array})[::-1]
    table.to_csv(tmp_path / "psd.csv", sep=";", decimal=",", index=False)
    assert np.array_equal(read_curve(tmp_path / "psd.csv", False).power, wanted.psd_array)


@pytest.mark.parametrize(
    "wrong",
    [
        {"nlive": 0},
        {"duration": -4},
        {"minimum_frequency": 2000},
        {"detectors": "H1"},
        {"detectors": ["H1", "H1"]},
        {"psd_files": {"K1": "x"}},
        {"psd_files": {"H1": "x"}, "asd_files": {"H1": "y"}},
    ],
)
def test_bad_settings_are_refused(wrong):
    with pytest.raises(ValueError):
        Settings(**wrong)


def test_text_stays_text_in_a_csv(tmp_path):
    write_csv(pd.DataFrame({"label": ["=1+1", "a,b"], "x": [-0.1, 1 / 3]}), tmp_path / "t.csv")
    lines = Path(tmp_path, "t.csv").read_text().splitlines()
    assert lines == ["label,x", "'=1+1,-0.1", f'"a,b",{1 / 3!r}']
