"""Several likelihoods on one problem: set each up, judge its values, and time them in turn."""

import contextlib
import dataclasses
import os
import queue
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from benchmarks import worker
from benchmarks.cases import Columns, prior_draws
from benchmarks.peers import Problem

Results = dict[str, dict[str, Any]]


@dataclasses.dataclass(frozen=True)
class Effort:
    """How much is measured. In a round, a likelihood stops at the draws or at the seconds."""

    rounds: int = 5
    draws: int = 20_000
    seconds: float = 0.3
    peak_points: int = 30
    prior_points: int = 100


QUICK = Effort(rounds=2, draws=2000, seconds=0.05, peak_points=3, prior_points=6)


@contextlib.contextmanager
def field(problem: Problem, names: Sequence[str]) -> Iterator[tuple[dict[str, Any], Results]]:
    """A process for each likelihood, and what their set-up cost. A core does one at a time."""
    cores: queue.Queue[int | None] = queue.Queue()
    for core in sorted(os.sched_getaffinity(0))[:2] if hasattr(os, "sched_getaffinity") else [None]:
        cores.put(core)

    def set_up(name: str) -> dict[str, Any]:
        core = cores.get()
        try:
            return calls[name](worker.set_up, name, problem, core)
        finally:
            cores.put(core)

    with contextlib.ExitStack() as stack:
        calls = {name: stack.enter_context(worker.process()) for name in names}
        with ThreadPoolExecutor(cores.qsize()) as pool:
            started = {name: pool.submit(set_up, name) for name in reversed(names)}  # slowest first
        yield calls, {name: started[name].result() for name in names}


def _draws(problem: Problem, count: int, seed: int) -> Columns:
    """Prior draws at the signal's distance, where an error shows. Distance costs no time."""
    draws = prior_draws(problem.priors, count, seed)
    draws["luminosity_distance"] = np.full(count, problem.injection["luminosity_distance"])
    return draws


def judge(problem: Problem, calls: dict[str, Any], results: Results, effort: Effort) -> None:
    """Add each likelihood's worst errors against bilby's full one."""
    peak = calls["ours"](worker.near_peak, problem, effort.peak_points)
    prior = _draws(problem, effort.prior_points, seed=0)
    points = {name: np.r_[peak[name], prior[name]] for name in prior}
    wanted = np.array(calls["full"](worker.values, points)[0])
    tolerance = 0.01 + 1e-4 * (wanted.max() - wanted)
    for name, call in calls.items():
        # jim's full likelihood is not an approximation, and at 128 s it is as slow as bilby's.
        if name in ("full", "jim_full") or results[name].get("stand_in"):
            continue
        errors = np.abs(np.array(call(worker.values, points)[0]) - wanted)
        results[name] |= {
            "peak_error": errors[: effort.peak_points].max(),
            "prior_error": errors[effort.peak_points :].max(),
            "share_of_tolerance": (errors / tolerance).max(),
        }


def time_in_turn(problem: Problem, calls: dict[str, Any], results: Results, effort: Effort) -> None:
    """Add the mean time of a call, and peak memory. A round has fresh draws, the same for all."""
    runners = {name: (call, "own") for name, call in calls.items()}
    runners["ours_batch"] = calls["ours"], "batch"
    rounds: dict[str, list[tuple[int, float]]] = {name: [] for name in runners}
    warm_up = _draws(problem, 1000, seed=0)
    for call, mode in runners.values():
        call(worker.time_calls, warm_up, 0.01, mode)
    before = calls["ours"](worker.routes)
    for seed in range(1, effort.rounds + 1):
        draws = _draws(problem, effort.draws, seed)
        for name, (call, mode) in runners.items():
            # Ours takes every draw, so that its rare slow calls are averaged.
            seconds = np.inf if name.startswith("ours") else effort.seconds
            rounds[name].append(call(worker.time_calls, draws, seconds, mode))
    for name, found in rounds.items():
        counts, spent = np.transpose(found)
        results.setdefault(name, {}).update(
            seconds_a_call=spent.sum() / counts.sum(),
            rounds=(spent / counts).tolist(),
            calls=int(counts.sum()),
            peak_bytes=runners[name][0](worker.peak_memory),
        )
    after = calls["ours"](worker.routes)
    results["ours"]["routes"] = {route: after[route] - before[route] for route in after}
