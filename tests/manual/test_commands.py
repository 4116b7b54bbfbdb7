"""The manual's shell, ini and MPI snippets run, with the sampler and the builder turned down."""

import contextlib
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import textwrap

import bilby
import numpy as np
import pandas as pd
import pytest
from manual.pages import ROOT, add_gw150914, needs_mpi, pages_with, snippets
from pipe import jobs
from support import data_folder

from bilby_roq_pv2.files import cache_folder

pytestmark = pytest.mark.slow


def copy_checkout(folder):
    for name in ("benchmarks", "docs", "examples", "tests"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("outdir*"))
    for name in ("Makefile", "README.md", "pyproject.toml", "setup.cfg"):
        shutil.copy(ROOT / name, folder)


def add_users_files(folder):
    """What the manual takes its reader to have."""
    data = data_folder()
    (folder / "FOLDER").symlink_to(data)
    for path in [*data.glob("strain/*"), *data.glob("psd/*")]:
        (folder / path.name).symlink_to(path)
    add_gw150914(data, folder)
    shutil.copy(ROOT / "examples" / "studies" / "GW150914.prior", folder / "my.prior")
    row = jobs.INJECTION | {"chirp_mass": 30.0, "luminosity_distance": 800.0}
    pd.DataFrame([row]).to_json(folder / "injections.json", orient="records")
    rng, priors = np.random.default_rng(1), dict.fromkeys("xy", bilby.prior.Gaussian(0, 1))
    for label, extension in (("ours", "hdf5"), ("theirs", "json")):
        posterior = pd.DataFrame(rng.normal(size=(500, 2)), columns=["x", "y"])
        result = bilby.result.Result(
            label, str(folder), search_parameter_keys=["x", "y"], posterior=posterior, priors=priors
        )
        result.save_to_file(extension=extension)


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def run_shell(code, folder):
    """To a good end. What it left in the background is stopped."""
    script = (ROOT / "tests" / "manual" / "turned_down.sh").read_text() + code
    log = folder / "shell.log"
    with log.open("w") as output:
        shell = subprocess.Popen(
            ["bash", "-c", script.replace("8786", str(free_port()))],
            cwd=folder,
            env=jobs.environment(VENV=sys.prefix),
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        assert shell.wait(1800) == 0, code + log.read_text()[-3000:]
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)


@pytest.mark.parametrize("page", pages_with("sh"), ids=lambda page: page.name)
def test_shell(page, tmp_path):
    copy_checkout(tmp_path)
    folder = tmp_path / "examples" if page.name == "bilby-pipe.md" else tmp_path
    add_users_files(folder)
    for code in snippets(page, "sh"):
        run_shell(code, folder)
        for name in re.findall(r"--out(?:dir|put) ([\w.]+)", code):
            assert list(folder.glob(f"{name}*"))


def test_the_ini_lines_together(tmp_path):
    text = "".join(code for page in pages_with("ini") for code in snippets(page, "ini"))
    text = text.replace("/shared/me/roq_cache", str(cache_folder()))
    lines = dict(re.findall(r"^(\S+) = (.*)", text, re.MULTILINE))
    changes = {key.replace("-", "_"): value for key, value in lines.items()}
    jobs.run_locally(tmp_path, **changes | jobs.QUICK)
    result = jobs.read_result(tmp_path)
    assert result.meta_data["dynesty_roq"]["walker"] == "compiled"
    assert result.meta_data["reweighted_using_rejection_sampling"]


def test_mpi(tmp_path):
    pytest.importorskip("mpi4py")
    pytest.importorskip("schwimmbad")
    if shutil.which("mpiexec") is None:
        pytest.skip("needs mpiexec")
    first, *others = snippets(ROOT / "docs" / "sampler.md", "python")
    (script,) = filter(needs_mpi, others)
    set_up = textwrap.indent(first[: first.index("result =")], "    ")
    script = re.sub(r"^    \.\.\..*", lambda _: set_up, script, flags=re.MULTILINE)
    quick = "pool=pool, nlive=60, naccept=4, save='hdf5'"
    (tmp_path / "analysis.py").write_text(script.replace("pool=pool", quick))
    jobs.run(tmp_path, "mpiexec", "-n", 3, sys.executable, "analysis.py")
    assert jobs.read_result(tmp_path, "*_result.hdf5").meta_data["dynesty_roq"]["compiled_chains"]
