"""A likelihood in a process of its own, on one core, so that its time and memory are its own."""

import contextlib
import importlib
import multiprocessing
import os
import re
import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import bilby
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.cases import Columns
from benchmarks.peers import PEERS, InBatches, Problem

Call = Callable[..., Any]

_FEWEST_CALLS = 3
_callers: dict[str, Any] = {}  # this process's likelihood as "own", and ours also as "batch"


@contextlib.contextmanager
def process() -> Iterator[Call]:
    """Gives ``call(function, *arguments)``, which runs in a new process."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "lalsimulation"])
    with ProcessPoolExecutor(1, context) as pool:
        yield lambda function, *arguments: pool.submit(function, *arguments).result()


def set_up(name: str, problem: Problem, core: int | None) -> dict[str, Any]:
    """Make the likelihood. Its set-up ends with its first value, and leaves out imports."""
    if core is not None:
        os.sched_setaffinity(0, {core})  # XLA has no other switch for its threads
    bilby.core.utils.logger.setLevel("ERROR")
    importlib.import_module(PEERS[name].module)
    threadpool_limits(1)
    before = time.process_time()
    caller = _callers["own"] = PEERS[name].make(problem)
    if name == "ours":
        _callers["batch"] = InBatches(caller.likelihood)
    if not name.startswith("jim"):
        caller.likelihood.log_likelihood_ratio(dict(problem.injection))
    return {"set_up_seconds": time.process_time() - before, **caller.notes}


def values(draws: Columns, mode: str = "own") -> tuple[list[float], float]:
    """The log likelihood ratio of each draw, and the CPU seconds for all."""
    return _callers[mode].evaluate(draws, 0, len(draws["psi"]))


def time_calls(draws: Columns, seconds: float, mode: str = "own") -> tuple[int, float]:
    """Go through the draws for about that long. Returns the calls made and their CPU seconds."""
    caller, calls, spent = _callers[mode], 0, 0.0
    count = caller.batch
    while (spent < seconds or calls < _FEWEST_CALLS) and calls + count <= len(draws["psi"]):
        found, taken = caller.evaluate(draws, calls, calls + count)
        if caller.batch == 1 and not np.isfinite(found).all():
            raise RuntimeError("A timed call was not finite, so it may have returned early.")
        calls, spent = calls + count, spent + taken
        left = min((seconds - spent) * calls / spent, calls, len(draws["psi"]) - calls)
        count = max(1, int(left) // caller.batch) * caller.batch
    return calls, spent


def near_peak(problem: Problem, count: int, thinning: int = 1000) -> Columns:
    """Points along a Metropolis chain from the injection, with steps of every size."""
    call, rng = _callers["own"].likelihood.log_likelihood_ratio, np.random.default_rng(3)
    names, steps = list(problem.injection), count * thinning
    limits = {name: (problem.priors[name].minimum, problem.priors[name].width) for name in names}
    moves = rng.normal(size=(steps, 2)) * 10 ** rng.uniform(-5, -0.5, (steps, 1))
    choices, thresholds = rng.integers(len(names), size=(steps, 2)), np.log(rng.random(steps))
    point, level, kept = problem.injection, call(dict(problem.injection)), []
    for step in range(steps):
        if step % thinning == 0:
            kept.append(point)
        trial = dict(point)
        for index, move in zip(choices[step].tolist(), moves[step].tolist(), strict=True):
            name = names[index]
            low, width = limits[name]
            trial[name] = low + (trial[name] - low + move * width) % width
        if (trial_level := call(trial)) - level > thresholds[step]:
            point, level = trial, trial_level
    return {name: np.array([point[name] for point in kept]) for name in names}


def routes() -> dict[str, int]:
    """Our likelihood's calls so far, by route."""
    return _callers["own"].likelihood.counts


def peak_memory() -> int:
    """This process's largest resident size, in bytes."""
    status = Path("/proc/self/status")  # on Linux, getrusage would count the parent's peak too
    if status.exists():
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0])
    largest = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return largest if sys.platform == "darwin" else 1024 * largest
