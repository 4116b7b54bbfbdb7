"""Building and certifying bases. docs/builder.md describes the method."""

from bilby_roq_pv2.builder.build import build_basis, validate_basis
from bilby_roq_pv2.builder.refusals import ConvergenceError
from bilby_roq_pv2.builder.settings import Settings

__all__ = ["ConvergenceError", "Settings", "build_basis", "validate_basis"]
