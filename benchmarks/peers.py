"""Each likelihood, set up as its documentation advises. Options not named here are the defaults."""

import copy
import dataclasses
import importlib
import importlib.util
import time
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import bilby
import numpy as np

from benchmarks.cases import TRIGGER, Case, Columns, Point, make_generator, rows

_CHUNK = 100  # dicts made at once: few enough to be in the cache, as a sampler's are


@dataclasses.dataclass
class Problem:
    """What every likelihood is made from."""

    case: Case
    ifos: Any
    injection: Point
    priors: Any
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    matrices: Path | None = None  # for bilby's ROQ; None for stand-in weights

    def make(self, kind: Any, generator: Any, **arguments: Any) -> Any:
        """A likelihood with bilby's interface."""
        priors = copy.copy(self.priors)  # marginalisation changes them
        return kind(self.ifos, generator, priors=priors, **self.options, **arguments)


class OneByOne:
    """A likelihood called from Python, with a fresh dict each time."""

    batch = 1

    def __init__(self, likelihood: Any, **notes: Any) -> None:
        self.likelihood, self.notes = likelihood, notes

    def evaluate(self, draws: Columns, start: int, stop: int) -> tuple[list[float], float]:
        """The log likelihood ratios of a range of draws, and the CPU seconds that they took."""
        call, values, seconds = self.likelihood.log_likelihood_ratio, [], 0.0
        for first in range(start, stop, _CHUNK):
            points = rows(draws, first, min(first + _CHUNK, stop))
            before = time.process_time()
            values += [call(point) for point in points]
            seconds += time.process_time() - before
        return values, seconds


class InBatches(OneByOne):
    """Our batch call, on one thread, with as many draws as jim's sampler has chains."""

    batch = 1000

    def evaluate(self, draws: Columns, start: int, stop: int) -> tuple[list[float], float]:
        values, seconds = [], 0.0
        for first in range(start, stop, self.batch):
            part = {name: x[first : min(first + self.batch, stop)] for name, x in draws.items()}
            before = time.process_time()
            found = self.likelihood.log_likelihood_ratio_batch(part, threads=1)
            seconds += time.process_time() - before
            values += found.tolist()
        return values, seconds


def ours(problem: Problem) -> OneByOne:
    from bilby_roq_pv2 import PrecessingROQLikelihood

    basis = f"{problem.case.duration}s"
    likelihood = problem.make(PrecessingROQLikelihood, make_generator(problem.ifos), basis=basis)
    patches = likelihood.weights.patches
    return OneByOne(likelihood, nodes=[(len(p.linear), len(p.quadratic)) for p in patches])


def full(problem: Problem) -> OneByOne:
    kind = bilby.gw.likelihood.GravitationalWaveTransient
    return OneByOne(problem.make(kind, make_generator(problem.ifos)))


def roq(problem: Problem) -> OneByOne:
    kind = bilby.gw.likelihood.ROQGravitationalWaveTransient
    generator = make_generator(problem.ifos, bilby.gw.source.binary_black_hole_roq)
    if problem.matrices is None:
        weights = stand_in_weights(problem)
        return OneByOne(problem.make(kind, generator, weights=weights), stand_in=True)
    path = str(problem.matrices)
    return OneByOne(problem.make(kind, generator, linear_matrix=path, quadratic_matrix=path))


def stand_in_weights(problem: Problem) -> dict[str, Any]:
    """Random weights in the shape that bilby would give them, on nodes spread as real ones are.

    A call then does the same work as with real weights, but its value means nothing.
    """
    case, rng = problem.case, np.random.default_rng(0)
    kind = bilby.gw.likelihood.ROQGravitationalWaveTransient
    step = kind._get_time_resolution(types.SimpleNamespace(interferometers=problem.ifos))
    reach = 0.1 + 2 * bilby.core.utils.radius_of_earth / bilby.core.utils.speed_of_light + 5 * step
    times = TRIGGER - problem.ifos.start_time + np.arange(-reach, reach, step)
    # Linear nodes crowd where the signal is long; quadratic ones follow the precession.
    band = np.geomspace(problem.ifos[0].minimum_frequency, case.maximum_frequency, 1000)
    weights: dict[str, Any] = {"time_samples": times}
    for name, size, power in (
        ("linear", case.linear_nodes, -5 / 3),
        ("quadratic", case.quadratic_nodes, -1),
    ):
        share = np.cumsum(band**power / np.sum(band**power) + 0.5 / len(band))
        weights[f"frequency_nodes_{name}"] = [np.interp(np.linspace(0, 1.5, size), share, band)]
    for ifo in problem.ifos:
        linear = rng.random((len(times), 2 * case.linear_nodes)).view(complex)
        weights[f"{ifo.name}_linear"] = [linear]
        weights[f"{ifo.name}_quadratic"] = [rng.random(case.quadratic_nodes)]
    return weights


def multiband(problem: Problem) -> OneByOne:
    generator = make_generator(problem.ifos, bilby.gw.source.binary_black_hole_frequency_sequence)
    return OneByOne(problem.make(bilby.gw.likelihood.MBGravitationalWaveTransient, generator))


def relative_binning(problem: Problem) -> OneByOne:
    """It is given the injection as its fiducial point, so it is spared the search for one."""
    model = bilby.gw.source.lal_binary_black_hole_relative_binning
    generator = make_generator(
        problem.ifos, model, minimum_frequency=problem.ifos[0].minimum_frequency
    )
    kind = bilby.gw.likelihood.RelativeBinningGravitationalWaveTransient
    return OneByOne(problem.make(kind, generator, fiducial_parameters=dict(problem.injection)))


def _jim(method: str) -> Callable[[Problem], Any]:
    return lambda problem: importlib.import_module("benchmarks.jim").Jim(problem, method)


@dataclasses.dataclass(frozen=True)
class Peer:
    """A likelihood in the comparison."""

    title: str
    make: Callable[[Problem], Any]
    module: str = "bilby"  # imported before the clock starts


PEERS = {
    "ours": Peer("bilby_roq_pv2", ours, "bilby_roq_pv2.likelihood"),
    "full": Peer("bilby, full", full),
    "roq": Peer("bilby, ROQ", roq),
    "multiband": Peer("bilby, multiband", multiband),
    "relative": Peer("bilby, relative binning", relative_binning),
    "jim_full": Peer("jim, full", _jim("full"), "benchmarks.jim"),
    "jim_multiband": Peer("jim, multiband", _jim("multiband"), "benchmarks.jim"),
    "jim_relative": Peer("jim, relative binning", _jim("relative"), "benchmarks.jim"),
}


def installed() -> list[str]:
    """The peers that can run here."""
    has_jim = importlib.util.find_spec("jimgw") is not None
    return [name for name in PEERS if has_jim or not name.startswith("jim")]
