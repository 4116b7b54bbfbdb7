"""The priors and the likelihood of an analysis, as compiled chains call them."""

import ctypes
import dataclasses
import threading
from typing import NamedTuple

import numpy as np
from bilby.core.likelihood import Likelihood

from bilby_roq_pv2.compiler.jit import inline, without_reference_counts
from bilby_roq_pv2.evaluation.compiled import CompiledLikelihood, call_compiled
from bilby_roq_pv2.priors.tables import NotCompilable
from bilby_roq_pv2.priors.transform import CompiledPrior, Floats, Integers

#: bilby takes the most negative number for a point that is ruled out.
RULED_OUT = float(np.finfo(float).min)
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p)


class Target(NamedTuple):
    """A compiled likelihood, as one thread calls it."""

    function: int
    context: int
    slots: Integers  # where each of its arguments is in a point
    offset: float  # added to the log likelihood ratio


@without_reference_counts
@inline
def log_likelihood_at(target: Target, point: Floats, arguments: Floats) -> float:
    """``arguments`` is a workspace as long as ``target.slots``."""
    for index in range(len(arguments)):
        arguments[index] = point[target.slots[index]]
    return call_compiled(target.function, target.context, arguments) + target.offset  # type: ignore[call-arg]


@dataclasses.dataclass
class Problem:
    """What a chain needs. It pickles; each thread then makes its own workspace."""

    likelihood: Likelihood
    prior: CompiledPrior
    names: tuple[str, ...]  # of a point: the sampled parameters, then the fixed ones
    offset: float  # added to the log likelihood ratio
    samples_time: bool = False  # the likelihood marginalises the time, but a point has it

    def __post_init__(self) -> None:
        self._threads = threading.local()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Problem, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    def target(self) -> tuple[Target, CompiledLikelihood]:
        """The calling thread's way to the likelihood."""
        if not hasattr(self._threads, "target"):
            options = {"sample_time": True} if self.samples_time else {}
            compiled = self.likelihood.compiled(self.names, **options)
            if compiled is None:
                raise NotCompilable("the likelihood needs Python for these parameters or options")
            slots = np.array([self.names.index(name) for name in compiled.names], dtype=np.int64)
            target = Target(int(compiled.function), int(compiled.context), slots, self.offset)
            self._threads.target = target, compiled
        return self._threads.target

    def log_likelihood(self, values: Floats) -> float:
        """One compiled call, for the sampled parameters' values."""
        target = self.target()[0]
        arguments = np.concatenate([values, self.prior.fixed])[target.slots]
        return _PROTOTYPE(target.function)(target.context, arguments.ctypes.data) + self.offset

    def call_in_python(self, values: Floats) -> None:
        """Compiled code cannot raise, so let the likelihood explain a failure, as under bilby."""
        point = [*values.tolist(), *self.prior.fixed.tolist()]
        self.likelihood.log_likelihood_ratio(parameters=dict(zip(self.names, point, strict=True)))
