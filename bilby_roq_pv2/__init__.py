"""A compiled reduced order quadrature likelihood for precessing binaries, for bilby."""

import importlib
import sys
from typing import TYPE_CHECKING

from bilby_roq_pv2._version import __version__

if TYPE_CHECKING:
    from bilby_roq_pv2 import builder, study
    from bilby_roq_pv2.basis.recipe import Basis
    from bilby_roq_pv2.domain import Domain
    from bilby_roq_pv2.likelihood import PrecessingROQLikelihood
    from bilby_roq_pv2.sampler.conversion import (
        generate_all_bbh_parameters,
        generate_all_bns_parameters,
    )
    from bilby_roq_pv2.source import (
        binary_black_hole_pv2,
        binary_neutron_star_pv2,
        frequency_domain_source_model,
    )

__all__ = [
    "Basis",
    "Domain",
    "PrecessingROQLikelihood",
    "__version__",
    "binary_black_hole_pv2",
    "binary_neutron_star_pv2",
    "builder",
    "frequency_domain_source_model",
    "generate_all_bbh_parameters",
    "generate_all_bns_parameters",
    "study",
]

# Imported on first use: the command line and the builder's workers do not wait for bilby.
_MODULES = {
    "Basis": "basis.recipe",
    "Domain": "domain",
    "PrecessingROQLikelihood": "likelihood",
    "binary_black_hole_pv2": "source",
    "binary_neutron_star_pv2": "source",
    "frequency_domain_source_model": "source",
    "generate_all_bbh_parameters": "sampler.conversion",
    "generate_all_bns_parameters": "sampler.conversion",
}

# bilby_pipe fails on a missing roq-folder before it makes a likelihood: this is our only moment.
if "bilby_pipe" in sys.modules:
    importlib.import_module(f"{__name__}.adapter.pipe.missing_basis").warn_of_missing_basis()


def __getattr__(name: str) -> object:
    if name in ("builder", "study"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
