import dataclasses
import json
import shlex
import subprocess
import sys

import pytest

from bilby_roq_pv2.basis import atlas
from bilby_roq_pv2.basis.recipe import Basis
from bilby_roq_pv2.cli import main

PRIOR = """\
chirp_mass = Uniform(minimum=30, maximum=32)
mass_ratio = Uniform(minimum=0.8, maximum=1)
a_1 = Uniform(minimum=0, maximum=0.2)
a_2 = 0.1
tilt_1 = Sine(name='tilt')
tilt_2 = Sine(name='tilt')
"""
QUICK = "--draws 2e3 --maximum-patches 1 --workers 1 --quiet"


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("built")
    (folder / "my.prior").write_text(PRIOR)
    band = "--duration 4 --minimum-frequency 20 --maximum-frequency 512"
    words = f"build --prior-file {folder}/my.prior {band} --output {folder}/small.h5 {QUICK}"
    assert main(words.split()) == 0
    return folder / "small.h5"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


@pytest.mark.parametrize("command", ["", "build", "validate", "info", "list", "report", "export"])
def test_help_imports_nothing_slow(command):
    words = [sys.executable, "-X", "importtime", "-m", "bilby_roq_pv2.cli", *command.split(), "-h"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "usage: bilby-roq-pv2" in done.stdout and "argparse" in imported
    assert not imported & {"bilby", "numba", "numpy", "matplotlib"}


def test_build_from_a_prior_file(built):
    basis = Basis.load(built)
    (patch,) = basis.patches
    assert (patch.domain.chirp_mass, patch.domain.maximum_spin) == ((30, 32), (0.2, 0.1))
    assert basis.name == "small" and basis.certificate["passed"]
    assert sorted(path.name for path in built.parent.iterdir()) == ["my.prior", "small.h5"]


def test_flags_override_the_prior_file(run, built):
    flags = "--chirp-mass 5 6 --maximum-spin 0.5 --duration 4 --dry-run"
    code, out, err = run(f"build --prior-file {built.parent}/my.prior {flags}")
    assert code == 0 and "5 to 6, mass ratio 0.8 to 1, spins to 0.5 and 0.5;" in out
    assert "longest signal lasts 1" in err


def test_info(run, built):
    basis = Basis.load(built)
    code, out, _ = run(f"info {built}")
    assert code == 0 and basis.hash in out and "passed on 2,000" in out and "30 to 32" in out
    summary = json.loads(run("info 4s@10Hz --json")[1], parse_constant=pytest.fail)
    assert summary["patches"][0]["minimum_frequency"] == 10


def test_list(run):
    code, out, _ = run("list --primed")
    assert code == 0
    assert tuple(line.split()[0] for line in out.splitlines()[1:]) == atlas.names(primed=True)


def test_validate_passes_a_good_basis_and_fails_a_bad_one(run, built):
    assert run(f"validate {built} --draws 3000 --workers 1 --quiet -o new.h5")[0] == 0
    good = Basis.load("new.h5")
    assert good.certificate["draws"] == 3000 and good.hash == Basis.load(built).hash
    wider = dataclasses.replace(good.patches[0].domain, maximum_spin=(0.9, 0.9))
    Basis("bad", (dataclasses.replace(good.patches[0], domain=wider),)).save("bad.h5")
    code, out, _ = run("validate bad.h5 --draws 1000 --workers 1 --quiet")
    assert code == 1 and "FAILED" in out


def test_report_needs_force_to_overwrite(run, built, tmp_path):
    (tmp_path / "page.html").write_text("mine")
    code, _, err = run(f"report {built} -o page.html")
    assert code == 2 and "--force" in err and (tmp_path / "page.html").read_text() == "mine"
    assert run(f"report {built} -o page.html --force")[0] == 0
    assert Basis.load(built).hash in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("format", "output"), [("bilby", "out.hdf5"), ("legacy", "out")])
def test_export_says_where_it_must_not_be_used(run, built, format, output):
    line = f"export {built} --format {format} --duration 4 -o {output}"
    code, out, _ = run(line)
    assert code == 0 and "behind the fence" in out and "chirp mass 30 to 32" in out
    assert "30 to 32" in run(f"info {output}")[1]
    assert (run(line)[0], run(f"{line} --force")[0]) == (2, 0)
    for command in (f"validate {output}", f"report {output} -o page.html"):
        assert "another program's basis" in run(command)[2]


def test_force_does_not_replace_a_folder_of_other_things(run, built, tmp_path):
    (tmp_path / "work").mkdir()
    (tmp_path / "work" / "thesis.tex").write_text("mine")
    code, _, err = run(f"export {built} --format legacy --duration 4 -o work --force")
    assert code == 2 and "thesis.tex" in err and (tmp_path / "work" / "thesis.tex").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "COMMAND"),
        ("biuld", "invalid choice"),
        ("build -o x.h5", "--prior-file, or --chirp-mass"),
        ("build --chirp-mass 20 30", "--output"),
        ("build -o x.h5 --chirp-mass 30 20", "reversed: 30.0 is above 20.0"),
        ("build -o x.h5 --chirp-mass nan 20", "nan"),
        ("build -o x.h5 --chirp-mass 20 30 --mass-ratio 1 9", "mass_ratio reaches 9"),
        ("build -o x.h5 --chirp-mass 20 30 --maximum-spin 1.2", "1.2 is unphysical"),
        ("build -o x.h5 --chirp-mass 20 30 --component-mass 50 60", "empty"),
        ("build -o x.h5 --chirp-mass 20 30 --tolerance 1e-20", "1e-20"),
        ("build -o x.h5 --chirp-mass 20 30 --maximum-frequency 10", "--maximum-frequency (10)"),
        ("build -o x.h5 --chirp-mass 20 30 --duration -4", "--duration is -4"),
        ("build -o x.h5 --chirp-mass 20 30 --draws 1.5", "--draws"),
        ("build -o x.h5 --chirp-mass 20 30 --workers 0", "workers is 0"),
        ("validate 4s --checkpoint x.h5 -o ./x.h5", "give --output another name"),
        ("build -o x.h5 --chirp-mass 0.01 0.02 --workers 1", "too many to build in memory"),
        ("build -o x.h5 --prior-file none.prior", "none.prior: No such file"),
        ("build -o . --force --chirp-mass 20 30", "is a folder"),
        ("info 5s", "neither a file nor a shipped name"),
        ("info .", "lacks B_linear.npy"),
        ("export 4s --format bilby --duration 4 -o x.hdf5", "--maximum-frequency"),
        ("export 4s --format bilby --duration 4 --maximum-frequency 512 -o x.h5", ".hdf5"),
        ("export 4s --format legacy --duration 1e9 --maximum-frequency 512 -o x", "frequencies"),
        ("export 4s --format legacy --duration 4 --chirp-mass 1 2 -o x", "No patch"),
    ],
)
def test_an_error_is_one_line_and_leaves_nothing(run, tmp_path, line, message):
    code, _, err = run(line)
    assert code == 2 and message in err
    assert err.startswith("bilby-roq-pv2: error: ") and err.count("\n") == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_processes_and_dask_build_the_same_basis(run, built):
    distributed = pytest.importorskip("distributed")
    line = f"build --prior-file {built.parent}/my.prior --maximum-frequency 512 {QUICK}"
    line = line.replace("--workers 1", "")
    assert run(f"{line} --workers 2 -o processes.h5")[0] == 0
    options = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with distributed.LocalCluster(**options) as cluster:
        assert run(f"{line} --scheduler {cluster.scheduler_address} -o dask.h5")[0] == 0
    assert len({Basis.load(path).hash for path in (built, "processes.h5", "dask.h5")}) == 1
