from pathlib import Path

import pytest
from bilby.gw.prior import BBHPriorDict

from bilby_roq_pv2.priors.file import read_prior_file

TEXT = """\
chirp_mass = Uniform(name='chirp_mass', minimum=10, maximum=20, latex_label='# one')
mass_ratio = bilby.gw.prior.UniformInComponentsMassRatio(minimum=0.25, maximum=1)
mass_2 = Constraint(minimum=8, maximum=100)
chi_1 = Uniform(minimum=-0.5, maximum=0.5)
chi_2 = 0.1
"""
SAVED = {
    "windows": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "blank lines and comments": TEXT.replace("\n", "  # it's a note\n \t\n  # more\n").encode(),
    "quoted": TEXT.replace(" = ", ' = "').replace("\n", '"\n').encode(),
    "letter case": TEXT.replace("mass_2 =", "Mass_2 =").encode(),
    "typography": TEXT.replace("'chirp_mass'", "‘chirp_mass’").replace("=-", "=−").encode(),
    "separators": TEXT.replace(" = ", "\t: ").replace("\n", ",\n").encode(),
}


@pytest.mark.parametrize("variant", SAVED)
def test_as_people_save_it(tmp_path, variant):
    (tmp_path / "plain").write_text(TEXT)
    (tmp_path / "saved").write_bytes(SAVED[variant])
    expected = BBHPriorDict(filename=str(tmp_path / "plain"))
    assert repr(read_prior_file(tmp_path / "saved")) == repr(expected)


def test_bilby_pipes_file():
    bilby_pipe = pytest.importorskip("bilby_pipe")
    path = Path(bilby_pipe.__file__).parent / "data_files" / "4s.prior"
    assert repr(read_prior_file(path)) == repr(BBHPriorDict(filename=str(path)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.1", "0,1", "line 5: '0,1' is neither"),
        ("Constraint", "constraint", "line 3: bilby cannot read the prior on mass_2"),
        ("minimum=10", "minimum=30", "line 1: bilby cannot read"),
        ("chi_2 =", "chi_2", "line 5: 'chi_2 0.1' is not of the form"),
        ("chi_2 =", "chi_1 =", "line 5: chi_1 has another prior"),
        (TEXT, "\n", "holds no priors"),
    ],
    ids=range(6),
)
def test_faults_name_their_line(tmp_path, old, new, message):
    (tmp_path / "bad").write_text(TEXT.replace(old, new))
    with pytest.raises(ValueError, match=message):
        read_prior_file(tmp_path / "bad")
