"""The lines that move an ini file to one of our samplers."""

from collections.abc import Iterator

from bilby.core.sampler.base_sampler import Sampler
from bilby_pipe.utils import SAMPLER_SETTINGS, convert_string_to_dict

from bilby_roq_pv2.check.ini_file import Change, IniFile
from bilby_roq_pv2.sampler import options
from bilby_roq_pv2.sampler.options import Options

OURS = ("smc_roq", "dynesty_roq")
_WHY = {
    "smc_roq": "It runs compiled, needs no tuning, and makes far fewer calls.",
    "dynesty_roq": "It is bilby's nested sampling with compiled chains.",
}
# These mean the same to every sampler.
_SHARED = {*Sampler.npool_equiv_kwargs, *Sampler.sampling_seed_equiv_kwargs, "resume"}
_SHARED |= {"check_point_delta_t"}
# What bilby_pipe gives dynesty, but for the plots. A log file is no place for a progress bar.
_FOR_A_JOB: dict[str, Options] = {
    "smc_roq": {"print_method": "interval-60"},
    "dynesty_roq": {"nlive": 1000, "naccept": 60},
}


def sampler_changes(ini: IniFile, sampler: str) -> Iterator[Change]:
    """``sampler`` is one of `OURS`, and not the file's."""
    yield Change("sampler", sampler, _WHY[sampler])
    given, old = _options(ini), ini.settings.sampler
    keeps_walk = sampler == "dynesty_roq" and old == "dynesty"
    kept = {
        name: value
        for name, value in given.items()
        if name in _SHARED or (keeps_walk and _is_compiled(name, value))
    }
    if given and kept == given:
        return
    dropped = ", ".join(name for name in given if name not in kept)
    why = f"These options of {old} do not carry over: {dropped}." if dropped else ""
    items = (f"{name}: {value}" for name, value in (_FOR_A_JOB[sampler] | kept).items())
    value = f"{{{', '.join(items)}}}"
    yield Change("sampler-kwargs", value, why or "Otherwise bilby_pipe passes dynesty's options.")


def _options(ini: IniFile) -> Options:
    text = ini.settings.sampler_kwargs
    if text is None or text.lower() in ("default", "dynestydefault", "bilbymcmcdefault"):
        return {}
    if text.lower() == "fasttest":
        return dict(SAMPLER_SETTINGS["FastTest"])
    return convert_string_to_dict(text, "sampler-kwargs")


def _is_compiled(name: str, value: object) -> bool:
    """Whether ``dynesty_roq`` takes this option of dynesty's, and keeps its compiled walker."""
    given = SAMPLER_SETTINGS["DynestyDefault"] | {name: value}
    try:
        options.check_options(given)
    except ValueError:
        return False
    return options.needs_python(given, dimensions=0) is None
