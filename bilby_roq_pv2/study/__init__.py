"""An event's analysis, injection campaigns, comparisons and reweighting."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bilby_roq_pv2.study.campaign import run_campaign
    from bilby_roq_pv2.study.candidate.findings import Findings
    from bilby_roq_pv2.study.candidate.run import analyse
    from bilby_roq_pv2.study.comparison import Comparison, compare, compare_results
    from bilby_roq_pv2.study.event_settings import EventSettings
    from bilby_roq_pv2.study.reweighting import Reweighted, reweight
    from bilby_roq_pv2.study.settings import Settings

__all__ = [
    "Comparison",
    "EventSettings",
    "Findings",
    "Reweighted",
    "Settings",
    "analyse",
    "compare",
    "compare_results",
    "reweight",
    "run_campaign",
]

# Imported on first use, so that the command line's help does not wait for bilby.
_MODULES = {
    "Comparison": "comparison",
    "EventSettings": "event_settings",
    "Findings": "candidate.findings",
    "Reweighted": "reweighting",
    "Settings": "settings",
    "analyse": "candidate.run",
    "compare": "comparison",
    "compare_results": "comparison",
    "reweight": "reweighting",
    "run_campaign": "campaign",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
