"""Read a bilby prior file as people save it, and name the line that is wrong.

bilby parses each entry. Like any prior file given to bilby, it can run code.
"""

import os
import re
from pathlib import Path

from bilby.core.prior import Prior, PriorDict
from bilby.gw.prior import BBHPriorDict

from bilby_roq_pv2.text import as_typed, read_text

_LARGEST_FILE = 2**24
_ENTRY = re.compile(r"\s*(\w+)\s*[=:]\s*(?P<quote>['\"]?)(?P<value>.*?)(?P=quote)[\s,;]*")
_UNTIL_COMMENT = re.compile(r"""(?:[^#'"]|'[^']*'|"[^"]*"|['"])*""")
# In another letter case bilby would take these for parameters of the user's own, and ignore them.
_KNOWN = re.compile(
    r"(chirp_mass|total_mass|mass_[12])(_source)?|(symmetric_)?mass_ratio|redshift|\w+_distance"
    r"|(a|tilt|cos_tilt|chi)_[12](_in_plane)?",
    re.IGNORECASE,
)


def read_prior_file(path: str | os.PathLike[str]) -> BBHPriorDict:
    """The priors of a binary black hole, with constraints on any mass parameter in force."""
    entries: dict[str, str] = {}
    places: dict[str, str] = {}
    lines = as_typed(read_text(Path(path), "prior file", _LARGEST_FILE)).splitlines()
    for number, line in enumerate(lines, start=1):
        text = _UNTIL_COMMENT.findall(line)[0]
        if not text.strip():
            continue
        place = f"{path}, line {number}"
        if not (match := _ENTRY.fullmatch(text)):
            raise ValueError(
                f"{place}: {text.strip()[:80]!r} is not of the form name = Prior(...)."
            )
        key = match[1].lower() if _KNOWN.fullmatch(match[1]) else match[1]
        if entries.setdefault(key, match["value"]) != match["value"]:
            raise ValueError(f"{place}: {key} has another prior above. Remove one.")
        places[key] = place
    if not entries:
        raise ValueError(f"{path} holds no priors.")
    try:
        priors = BBHPriorDict(dict(entries))
    except Exception as error:  # bilby lets through whatever a prior's constructor raises
        key = _first_bad(entries)
        raise ValueError(f"{places[key]}: bilby cannot read the prior on {key}: {error}") from None
    for key, prior in priors.items():
        if not isinstance(prior, Prior) and key.lower() != "conversion_function":
            raise ValueError(f"{places[key]}: {entries[key]!r} is neither a prior nor a number.")
    return priors


def _first_bad(entries: dict[str, str]) -> str:
    """An entry may use those above it, so each is tried together with them."""
    keys = list(entries)
    for count, key in enumerate(keys, start=1):
        try:
            PriorDict({name: entries[name] for name in keys[:count]})
        except Exception:
            return key
    return keys[-1]
