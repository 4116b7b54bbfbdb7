"""What bilby and bilby_pipe know about a run, but do not pass to a likelihood.

Neither has a hook for it, so it is read from the calling functions' variables, here and nowhere
else. Only safeguards and hints rest on this. A caller that is not as expected gets a warning, and
the likelihood then works from its arguments alone.
"""

import inspect
from collections.abc import Iterator
from types import FrameType
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from bilby.core.prior import PriorDict
    from bilby_pipe.input import Input


class UnseenError(Exception):
    """bilby or bilby_pipe is calling, but not in the way that we know."""


class Run(NamedTuple):
    """The arguments of ``bilby.run_sampler``, under its own names."""

    sampler: object
    priors: "PriorDict"
    outdir: str
    label: str
    use_ratio: bool | None
    kwargs: dict[str, object]


def calling_run() -> Run | None:
    """If ``bilby.run_sampler`` is calling us, directly or not."""
    for frame in _frames_of("bilby.core.sampler"):
        if frame.f_code.co_name == "run_sampler" and "self" not in frame.f_locals:
            if missing := [name for name in Run._fields if name not in frame.f_locals]:
                raise UnseenError(f"its run_sampler has no {missing[0]}")
            return Run(*(frame.f_locals[name] for name in Run._fields))
    return None


def calling_job() -> "Input | None":
    """If bilby_pipe is calling us: its job, which holds the settings of the ini file."""
    frames = list(_frames_of("bilby_pipe"))
    for frame in frames:
        for name in ("self", "inputs"):
            if hasattr(job := frame.f_locals.get(name), "likelihood_type"):
                return job
    if frames:
        raise UnseenError("no job is among the callers")
    return None


def is_reweighting_a_result() -> bool:
    """Whether the caller is the command ``bilby_pipe_reweight_result``."""
    frames = _frames_of("bilby_pipe.data_analysis")
    return any(frame.f_code.co_name == "reweight" for frame in frames)


def _frames_of(package: str) -> Iterator[FrameType]:
    """The calls in progress in that package or module, the latest first."""
    frame = inspect.currentframe()
    while frame is not None:
        if f"{frame.f_globals.get('__name__')}.".startswith(f"{package}."):
            yield frame
        frame = frame.f_back
