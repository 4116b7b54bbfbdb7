"""The tutorial, from its first line to its last, with nothing turned down."""

import shlex

import bilby
import pytest
from manual.pages import FENCED, TUTORIAL, add_gw150914
from support import data_folder

from bilby_roq_pv2.cli import main

INJECTION, REAL_EVENT = TUTORIAL.read_text().split("## 7. A real event")


@pytest.fixture(autouse=True)
def bilbys_log_level_is_kept():
    level = bilby.core.utils.logger.level
    yield
    bilby.core.utils.logger.setLevel(level)


def follow(text, namespace):
    for kind, code in FENCED.findall(text):
        if kind == "python":
            exec(compile(code, TUTORIAL.name, "exec"), namespace)
        else:
            program, *words = shlex.split(code.replace("\\\n", " "))
            assert program == "bilby-roq-pv2" and main(words) == 0
    return namespace


def test_the_injection(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    found = follow(INJECTION, {})
    right, wrong = (map(float, line.split()) for line in capsys.readouterr().out.splitlines()[:2])
    (ours, bilbys), (ours_wrong, bilbys_wrong) = right, wrong
    assert abs(ours - bilbys) < 0.02 and abs(ours_wrong - bilbys_wrong) < 0.04
    assert ours > ours_wrong + 50
    for name in found["shown"]:
        low, high = found["result"].posterior[name].quantile([0.05, 0.95])
        assert low < found["truth"][name] < high
    assert (tmp_path / "outdir_tutorial" / "injection_corner.png").exists()


def test_the_real_event(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    add_gw150914(data_folder(), tmp_path)
    posterior = follow(REAL_EVENT, {"bilby": bilby})["event"].posterior
    assert "self-checks passed" in (tmp_path / "outdir_GW150914" / "GW150914.html").read_text()
    sample = posterior.iloc[posterior["log_likelihood"].argmax()]
    sky = sample["ra"], sample["dec"], sample["geocent_time"]
    hanford, livingston = bilby.gw.detector.InterferometerList(["H1", "L1"])
    delay = hanford.time_delay_from_geocenter(*sky) - livingston.time_delay_from_geocenter(*sky)
    assert 0.0065 < delay < 0.0075
