"""Bases with exactly the paper's node counts, for bilby's ROQ likelihood.

The paper's own matrices are not used: they take up to 10 GB. Our greedy chooses that many points
and nodes, and the result is exported as an ordinary bilby basis file. The domain is that of the
prior on which the basis is then judged, less the wedge that the paper leaves out.
"""

import math
from pathlib import Path

import numpy as np

from benchmarks.cases import MINIMUM_FREQUENCY, Case, make_priors
from bilby_roq_pv2.basis.foreign.export import export
from bilby_roq_pv2.basis.patch import Interpolant, Patch
from bilby_roq_pv2.basis.recipe import Basis
from bilby_roq_pv2.builder.draws import Region
from bilby_roq_pv2.builder.greedy import Span, TrainingSpace
from bilby_roq_pv2.builder.grids import training_grid
from bilby_roq_pv2.domain import Domain

_ROUNDS = 3
_DRAWS = 1000
_SMALLEST_RESIDUAL = 1e-22


def paper_domain(case: Case) -> Domain:
    """The ranges of bilby_pipe's prior, less the paper's wedge."""
    priors = make_priors(case)
    return Domain(
        chirp_mass=(priors["chirp_mass"].minimum, priors["chirp_mass"].maximum),
        mass_ratio=(priors["mass_ratio"].minimum, 1.0),
        maximum_spin=(priors["a_1"].maximum, priors["a_2"].maximum),
        component_mass=(priors["mass_2"].minimum, math.inf),
        fence="wedge",
    )


def _rule(region: Region, size: int, quadratic: bool) -> Interpolant:
    """Grow a rule past its size on fresh draws and prune it back, on ever better grids."""
    rng = np.random.default_rng(size)
    points, nodes = None, np.geomspace(MINIMUM_FREQUENCY, region.maximum_frequency, size // 2)
    for _ in range(_ROUNDS):
        span = Span(TrainingSpace(region, training_grid(region, nodes, rng), quadratic), points)
        span.fill(_SMALLEST_RESIDUAL, size, rng)
        fresh = region.points(np.r_[region.draw_hard(rng, _DRAWS), region.draw(rng, _DRAWS)])
        hardest = fresh[np.argsort(-span.squared_residuals(fresh))[: _DRAWS // 4]]
        span.extend(hardest, _SMALLEST_RESIDUAL, size + size // 4)
        span.prune(0.0, size)
        rule = span.rule(hardest)
        points, nodes = rule.points, rule.nodes
    if len(nodes) != size:
        raise RuntimeError(f"The greedy stopped at {len(nodes)} nodes, short of {size}.")
    return rule


def basis_file(case: Case, folder: Path) -> Path:
    """The case's matrices in bilby's HDF5 format, made once."""
    path = folder / f"paper_{case.letter}_matrices.hdf5"
    if not path.exists():
        band = MINIMUM_FREQUENCY, float(case.maximum_frequency)
        region = Region(paper_domain(case), *band, calibration=False)
        rules = _rule(region, case.linear_nodes, False), _rule(region, case.quadratic_nodes, True)
        basis = Basis(f"paper_{case.letter}", (Patch(region.domain, *band, *rules),))
        export(basis, path, "bilby", case.duration, *band)
    return path
