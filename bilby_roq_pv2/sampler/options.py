"""The samplers' options, and which of those of bilby's dynesty sampler the compiled walker serves.

Every option is honoured, sends the run to bilby's own walker, or is refused. The few that mean
nothing to the chosen walk in bilby either are named in a warning.
"""

import math
import numbers
import re
from typing import Any

from bilby_roq_pv2.log import logger

#: A value that a user passed to a sampler, as yet unchecked.
Option = Any
Options = dict[str, Option]

DEFAULT_WALK = "acceptance-walk"
COMPILED_WALKS = (DEFAULT_WALK, "rwalk", "act-walk")

_SMALLEST = {"nlive": 3, "naccept": 1, "maxmcmc": 2, "effective_samples": 1}
_SMALLEST_IF_GIVEN = {"queue_size": 1, "npool": 1, "self_check": 0}
_REFUSED = {
    "blob": "bilby's likelihoods return no blobs",
    "checkpoint_file": "use check_point and check_point_delta_t",
    "save_bounds": "its checkpoints and results keep no bounds",
    "logl_args": "bilby passes the likelihood only its parameters",
    "logl_kwargs": "bilby passes the likelihood only its parameters",
    "ptform_args": "bilby passes the priors no further arguments",
    "ptform_kwargs": "bilby passes the priors no further arguments",
    "periodic": "set boundary='periodic' on the priors",
    "reflective": "set boundary='reflective' on the priors",
}
_WITHOUT_EFFECT = ("facc", "slices", "enlarge", "bootstrap", "update_interval")
#: Those that ``smc_roq`` keeps for ``dynesty_roq``.
DYNESTYS = frozenset(
    {"nlive", "npoints", "naccept", "nact", "maxmcmc", "dlogz", "sample", "bound", "walks"}
    | {"proposals", "check_point_plot", "n_check_point", "rejection_sample_posterior"}
    | set(_WITHOUT_EFFECT)
)


def check_shared_options(given: Options) -> None:
    """Raise ``ValueError`` for a value that cannot work. ``given`` is what the user passed."""
    for name, smallest in (_SMALLEST | _SMALLEST_IF_GIVEN).items():
        value: Option = given.get(name)
        if value is None and (name not in given or name in _SMALLEST_IF_GIVEN):
            continue
        is_whole = name == "naccept" or isinstance(value, numbers.Integral)
        if not (is_whole and _is_number(value) and value >= smallest):
            shown = "npool" if name == "queue_size" else name
            raise ValueError(f"{shown} must be a whole number, at least {smallest}, not {value!r}.")
    if not re.fullmatch(r"tqdm|interval-\d+\.?\d*", str(given["print_method"])):
        raise ValueError(
            f"print_method must be 'tqdm' or like 'interval-60', not {given['print_method']!r}."
        )
    if not isinstance(seconds := given["check_point_delta_t"], numbers.Real):
        raise ValueError(f"check_point_delta_t must be a number of seconds, not {seconds!r}.")
    if given.get("pool") is not None and not callable(getattr(given["pool"], "map", None)):
        raise ValueError("pool must have a map method. For threads on this machine, use npool.")


def check_options(given: Options) -> None:
    """`check_shared_options`, and those that only ``dynesty_roq`` has."""
    check_shared_options(given)
    if not (_is_number(nact := given.get("nact", 2)) and nact > 0) and nact is not None:
        raise ValueError(f"nact must be a positive number, not {nact!r}.")
    dlogz = given.get("dlogz")
    if dlogz is not None and not (_is_number(dlogz) and dlogz >= 0):
        raise ValueError(f"dlogz must be a number, not negative, not {dlogz!r}.")
    for name, cure in _REFUSED.items():
        if given.get(name) is not None and given[name] is not False:
            raise ValueError(f"dynesty_roq does not take {name}: {cure}.")
    if set(given.get("proposals") or ["diff"]) != {"diff"}:
        raise ValueError(
            f"dynesty_roq has only proposals=['diff'], not {given['proposals']!r}. Leave it out."
        )
    _warn_of_idle_options(given)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)


def _warn_of_idle_options(given: Options) -> None:
    walk = given.get("sample", DEFAULT_WALK)
    if walk not in COMPILED_WALKS:
        return
    names = ("nact",) * (walk == DEFAULT_WALK) + _WITHOUT_EFFECT
    idle = [name for name in names if given.get(name) is not None]
    if given.get("bound", "live") not in ("live", "none"):
        idle.append("bound")
    if idle:
        logger.warning(
            f"With sample='{walk}' these have no effect, here or in bilby: {', '.join(idle)}. "
            f"{'naccept' if walk == DEFAULT_WALK else 'nact'} sets the length of the chains."
        )


def needs_python(options: Options, dimensions: int) -> str | None:
    """Why these options need bilby's own walker, if they do."""
    if options["sample"] not in COMPILED_WALKS:
        return f"only {', '.join(COMPILED_WALKS)} are compiled, not {options['sample']!r}"
    if options.get("ncdim") not in (None, dimensions):
        return "ncdim is set"
    if options.get("save_evaluation_history"):
        return "save_evaluation_history is set"
    if not all((options.get("use_pool") or {}).values()):
        return "use_pool is set"
    return None
