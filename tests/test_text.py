import pytest

from bilby_roq_pv2.basis.foreign.params import read_params
from bilby_roq_pv2.builder.atlas import Recipe
from bilby_roq_pv2.priors.file import read_prior_file
from bilby_roq_pv2.study.injection_file import read_injection_file
from bilby_roq_pv2.study.noise import read_curve
from bilby_roq_pv2.text import read_text

ENCODINGS = {
    "utf-8": str.encode,
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: ("\ufeff" + text).encode("utf-16-le"),
    "utf-16, big end first": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "windows-1252": lambda text: text.encode("cp1252"),
}
# Detectors that go by the statistics of letters misread most of these.
TINY = ["a", "é", "ü\n", "…", "“a”,b", "1’196.5 –3", "# 5°\n10 1e-46\n", "+AGE- ~{ b ~}"]
READERS = {
    "mass_1;mass_2;dec\n40;1\xa0030,5;–1\n": (
        lambda path: read_injection_file(path)[0].values,
        {"mass_1": 40, "mass_2": 1030.5, "dec": -1},
    ),
    "10 1e-46\n20 2e-46": (lambda path: list(read_curve(path, False).power), [1e-46, 2e-46]),
    "psi = Sine(name=‘psi’)": (lambda path: read_prior_file(path)["psi"].name, "psi"),
    "flow fhigh seglen\n20 512 4": (read_params, {"flow": 20, "fhigh": 512, "seglen": 4}),
    "minimum_frequency = 20.0": (lambda path: Recipe.read(str(path)).minimum_frequency, 20),
}


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_tiny_files_and_a_late_accent(tmp_path, encoding):
    for text in [*TINY, "10 1e-46\n" * 30_000 + "# é"]:
        (tmp_path / "file").write_bytes(ENCODINGS[encoding](text))
        assert read_text(tmp_path / "file", "table", 10**6) == text


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_every_format_in_every_encoding(tmp_path, encoding, ending):
    for text, (read, wanted) in READERS.items():
        (tmp_path / "file").write_bytes(ENCODINGS[encoding](f"# für\n{text}".replace("\n", ending)))
        assert read(tmp_path / "file") == wanted


def test_bytes_of_no_known_encoding_leave_the_numbers_alone(tmp_path):
    (tmp_path / "file").write_bytes("# ディスク、\n10 1e-46\n".encode("shift_jis"))
    assert read_text(tmp_path / "file", "table", 100).endswith("\n10 1e-46\n")


@pytest.mark.parametrize(
    ("content", "message"), [(b"PK\x03\x04", "Save the table as text"), (b" " * 11, "no table")]
)
def test_what_is_no_text_file_is_named(tmp_path, content, message):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_text(tmp_path / "file", "table", 10)
