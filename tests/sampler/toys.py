"""A compiled toy likelihood with a known evidence, and a quick way to sample it."""

import functools
import itertools
import multiprocessing
import os
import signal
import sys
import time
from pathlib import Path

import bilby
import numba
import numpy as np
import pytest

from bilby_roq_pv2.compiler.jit import as_pointer, c_function
from bilby_roq_pv2.evaluation.compiled import SIGNATURE, CompiledLikelihood
from bilby_roq_pv2.sampler.smc.plugin import SMCROQ

NOISE = -1234.5


def _gaussian(context, values):
    # The context is: size, address of the counts, NaN above, then the means and the widths.
    header = numba.carray(as_pointer(context), 3, np.float64)
    size = int(header[0])
    table = numba.carray(as_pointer(context + 24), (2, size), np.float64)
    numba.carray(as_pointer(int(header[1])), 3, np.int64)[0] += 1
    total = 0.0
    for index in range(size):
        total -= 0.5 * ((values[index] - table[0, index]) / table[1, index]) ** 2
    return np.nan if size and values[0] > header[2] else total


def _modes(context, values):
    # The context is: size, number of modes, then each mode's ln height, width and centre.
    header = numba.carray(as_pointer(context), 2, np.float64)
    size, count = int(header[0]), int(header[1])
    table = numba.carray(as_pointer(context + 16), (count, 2 + size), np.float64)
    total = -np.inf
    for mode in range(count):
        square = 0.0
        for index in range(size):
            square += (values[index] - table[mode, 2 + index]) ** 2
        total = np.logaddexp(total, table[mode, 0] - 0.5 * square / table[mode, 1] ** 2)
    return total


@functools.cache
def _function(source=_gaussian):
    return c_function(source, SIGNATURE)


class PythonGaussian(bilby.Likelihood):
    """exp(-Σ (x - mean)² / 2 width²), from ``name=(mean, width)``."""

    def __init__(self, nan_above=np.inf, **peaks):
        super().__init__()
        self.peaks, self.nan_above, self.python_calls = peaks, nan_above, 0

    def log_likelihood_ratio(self, parameters=None):
        self.python_calls += 1
        if self.peaks and parameters[next(iter(self.peaks))] > self.nan_above:
            return np.nan
        return -0.5 * sum(((parameters[k] - m) / w) ** 2 for k, (m, w) in self.peaks.items())

    def log_likelihood(self, parameters=None):
        return self.log_likelihood_ratio(parameters) + NOISE

    def noise_log_likelihood(self):
        return NOISE

    def log_integral(self):
        return sum(np.log(np.sqrt(2 * np.pi) * width) for _, width in self.peaks.values())


class StuckInWorkers(PythonGaussian):
    """In a worker, a call leaves the file ``stuck`` in a folder and takes an hour."""

    def __init__(self, folder, **peaks):
        super().__init__(**peaks)
        self.folder = Path(folder)

    def log_likelihood_ratio(self, parameters=None):
        if multiprocessing.parent_process():
            (self.folder / "stuck").touch()
            time.sleep(3600)
        return super().log_likelihood_ratio(parameters)


class Gaussian(PythonGaussian):
    def compiled(self, names):
        counts = np.zeros(3, dtype=np.int64)
        table = np.array(list(self.peaks.values())).T.ravel()
        context = np.array([len(self.peaks), counts.ctypes.data, self.nan_above, *table])
        address = _function().address
        return CompiledLikelihood(tuple(self.peaks), address, context.ctypes.data, counts, context)


class Modes(bilby.Likelihood):
    """A sum of round normal densities in x0, x1, ..., each given as (ln mass, width, centre)."""

    def __init__(self, *modes):
        super().__init__()
        self.names = tuple(f"x{index}" for index in range(len(modes[0][2])))
        self.table = np.array([[mass, width, *centre] for mass, width, centre in modes])
        self.table[:, 0] -= len(self.names) * np.log(np.sqrt(2 * np.pi) * self.table[:, 1])

    def log_likelihood(self, parameters=None):
        squares = np.sum(([parameters[k] for k in self.names] - self.table[:, 2:]) ** 2, axis=1)
        return np.logaddexp.reduce(self.table[:, 0] - 0.5 * squares / self.table[:, 1] ** 2)

    def noise_log_likelihood(self):
        return 0.0

    def compiled(self, names):
        context = np.array([len(self.names), len(self.table), *self.table.ravel()])
        address, counts = _function(_modes).address, np.zeros(3, dtype=np.int64)
        return CompiledLikelihood(self.names, address, context.ctypes.data, counts, context)

    def priors(self):
        return bilby.core.prior.PriorDict({k: bilby.core.prior.Uniform(0, 1) for k in self.names})


PEAKS = {"x": (0.3, 0.05), "y": (-1.0, 0.2), "z": (4.0, 0.1)}
RANGES = {"x": (0, 1), "y": (-3, 3), "z": (0, 10)}
LOG_EVIDENCE = Gaussian(**PEAKS).log_integral() - np.log(1 * 6 * 10)


def box(order="xyz"):
    return bilby.core.prior.PriorDict({k: bilby.core.prior.Uniform(*RANGES[k], k) for k in order})


def make(outdir, likelihood=None, priors=None, **options):
    """The sampler as ``run_sampler`` makes it, without its slow listing of packages."""
    defaults = {"nlive": 100, "naccept": 10, "seed": 1, "use_ratio": True}
    kind = bilby.core.sampler.get_sampler_class("dynesty_roq")
    likelihood = likelihood or Gaussian(**PEAKS)
    return kind(likelihood, priors or box(), outdir=str(outdir), **(defaults | options))


def run(outdir, likelihood=None, priors=None, **options):
    return make(outdir, likelihood, priors, **options).run_sampler()


def make_smc(outdir, likelihood=None, priors=None, **options):
    defaults = {"effective_samples": 2000, "seed": 1, "use_ratio": True, "print_progress": False}
    likelihood = likelihood or Gaussian(**PEAKS)
    return SMCROQ(likelihood, priors or box(), outdir=str(outdir), **(defaults | options))


def run_smc(outdir, likelihood=None, priors=None, **options):
    return make_smc(outdir, likelihood, priors, **options).run_sampler()


def run_with_signal(sampler, is_moment, number=signal.SIGTERM):
    """Raise a real signal at the first line of Python for which ``is_moment(frame)`` holds."""

    def trace(frame, event, argument):
        if event == "line" and is_moment(frame):
            sys.settrace(None)
            signal.raise_signal(number)
            return None
        return trace

    handler, tracer = signal.getsignal(number), sys.gettrace()
    sys.settrace(trace)
    try:
        with pytest.raises(SystemExit) as stop:
            sampler.run_sampler()
    finally:
        sys.settrace(tracer)
    assert stop.value.code == 77
    assert signal.getsignal(number) is handler


def die_in_the_third_checkpoint():
    """Kill this process when that file is half written."""
    writes = itertools.count(1)

    def watch(event, arguments):
        is_write = event == "os.rename" and str(arguments[1]).endswith("_resume.pickle")
        if is_write and next(writes) == 3:
            os.truncate(arguments[0], 100)
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(watch)
