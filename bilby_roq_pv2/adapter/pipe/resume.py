"""Stop stock dynesty from resuming with its parameters in another order.

Its checkpoint holds points without names, so after two lines of a prior file are swapped it reads
each of the two as the other, and carries on. The order is therefore noted beside the checkpoint.
``dynesty_roq`` needs none of this: its checkpoints have names.
"""

import contextlib
import json
from pathlib import Path

from bilby.core.prior import Prior
from bilby.core.sampler.base_sampler import ResumeError

from bilby_roq_pv2.adapter.pipe.callers import variables_of_caller
from bilby_roq_pv2.files import atomic_path

VERSION = 1
_SAMPLERS = ("dynesty", "dynamic_dynesty")
_PLACEHOLDER_BYTES = 64  # bilby_pipe puts an empty dict where the checkpoint will be


class OrderGuard:
    """Mixed into a likelihood, it runs `guard_parameter_order` before each sampler."""

    @property
    def meta_data(self) -> dict[str, object]:
        guard_parameter_order()  # run_sampler asks for this just before it starts its sampler
        return super().meta_data  # type: ignore[misc]


def guard_parameter_order() -> None:
    """If ``bilby.run_sampler`` is about to start stock dynesty, check the order and note it."""
    run = variables_of_caller("bilby.core.sampler", "run_sampler")
    if not {"outdir", "label", "priors", "kwargs", "sampler"} <= run.keys():
        return
    if not isinstance(run["sampler"], str) or run["sampler"].lower() not in _SAMPLERS:
        return
    names = [k for k, one in run["priors"].items() if isinstance(one, Prior) and not one.is_fixed]
    checkpoint = Path(run["outdir"], f"{run['label']}_resume.pickle")
    note = Path(run["outdir"], f".{run['label']}_parameter_order.json")
    exists = checkpoint.is_file() and checkpoint.stat().st_size > _PLACEHOLDER_BYTES
    if exists and run["kwargs"].get("resume", True) and (noted := _read(note) or names) != names:
        raise ResumeError(
            f"{checkpoint} was written for the parameters {', '.join(noted)}, in that order, but "
            f"the priors now have {', '.join(names)}: dynesty would mix them up. Restore the "
            "order, or pass resume=False to start afresh."
        )
    with contextlib.suppress(OSError), atomic_path(note, overwrite=True) as temporary:
        temporary.write_text(json.dumps({"version": VERSION, "names": names}), encoding="utf-8")


def _read(note: Path) -> list[str] | None:
    try:
        return [str(name) for name in json.loads(note.read_text(encoding="utf-8"))["names"]]
    except (OSError, ValueError, LookupError, TypeError):
        return None
