"""The benchmarks still run, and what they say of a likelihood is true."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from llvmlite.binding import get_host_cpu_features

ROOT = Path(__file__).parents[1]


def run(*arguments):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def benchmark(folder, *arguments):
    output = run("-m", "benchmarks.likelihoods", "--quick", "--outdir", folder, *arguments)
    return output, json.loads((folder / "likelihoods.json").read_text())


@pytest.mark.slow
def test_a_case_is_measured_and_its_tables_reach_the_page(tmp_path):
    page = tmp_path / "speed.md"
    page.write_text((ROOT / "docs" / "speed.md").read_text(encoding="utf-8"), encoding="utf-8")
    subset = ("--durations", 4, "--peers", "roq", "relative", "--real-roq-up-to", 0, "--extras")
    _, saved = benchmark(tmp_path, *subset, "--docs", page)

    results = saved["4s"]["results"]
    assert set(results) == {"ours", "ours_batch", "full", "roq", "relative"}
    ours = results["ours"]
    assert sum(ours["routes"].values()) == ours["calls"] + results["ours_batch"]["calls"]
    assert 0 < ours["share_of_tolerance"] <= 1 < results["relative"]["share_of_tolerance"]
    assert results["roq"]["stand_in"] and "peak_error" not in results["roq"]
    block = page.read_text(encoding="utf-8").split("time a call -->")[1]
    assert "| 4 s |" in block and "8 s" not in block
    assert (tmp_path / "figures" / "speed.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_real_peer_basis_the_extras_and_resuming(tmp_path):
    subset = ("--durations", 4, "--peers", "roq", "multiband")
    _, saved = benchmark(tmp_path, *subset)
    assert saved["4s"]["results"]["roq"]["share_of_tolerance"] <= 1
    assert set(saved["options"]["results"]) == {"ours", "ours_batch", "full", "roq"}
    if loops := saved["floor"]["results"].get("loops"):  # on x86-64 Linux
        # Count numbers, since AVX-512 does the same work in half as many instructions.
        doubles = 8 if get_host_cpu_features().get("avx512f") else 4
        assert all(doubles * one["packed_run"] > 36 * one["scalar_run"] for one in loops.values())

    output, again = benchmark(tmp_path, *subset)
    assert again == saved and output.count("kept from an earlier run") == 4
    measured = ("--benchmark", tmp_path / "likelihoods.json", "--outdir", tmp_path)
    assert "F: the paper's bases 300," in run("examples/paper_speedup.py", *measured)


@pytest.mark.parametrize(
    ("fault", "has_converged"),
    [({}, True), ({"width": 0.95}, False), ({"shift": 0.3}, False), ({"evidence": 0.6}, False)],
)
def test_each_criterion_of_convergence_can_fail(fault, has_converged, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks.convergence import Run, judge

    rng = np.random.default_rng(1)

    def runs(width=1.0, shift=0.0, evidence=0.0):
        samples = [{name: rng.normal(shift, width, 4000) for name in "xyz"} for _ in range(8)]
        return [Run(one, rng.normal(evidence, 0.15), 0.15, 10.0, 1.0) for one in samples]

    assert judge(runs(**fault), runs()).has_converged is has_converged
