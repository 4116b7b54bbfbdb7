"""Choose the patches with which a likelihood serves its priors and its band."""

import dataclasses
import math
import os
from collections.abc import Iterable

import numpy as np

from bilby_roq_pv2.basis import atlas
from bilby_roq_pv2.basis.describe import rough_share
from bilby_roq_pv2.basis.foreign.read import read_basis
from bilby_roq_pv2.basis.foreign.rules import UNSTATED_WAVEFORM
from bilby_roq_pv2.basis.recipe import Basis
from bilby_roq_pv2.domain import MAXIMUM_LAMBDA, Domain
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.priors.conversion import Conversion, Priors
from bilby_roq_pv2.priors.domain import (
    IncompletePriorError,
    binaries_of,
    draw_priors,
    largest_lambdas,
    physical,
    survey_priors,
)
from bilby_roq_pv2.selection import on_demand
from bilby_roq_pv2.selection.cover import (
    Band,
    Cover,
    Probes,
    assemble,
    candidates_of,
    cheapest_cover,
    cover,
)
from bilby_roq_pv2.selection.roq_arguments import checked_scale_factor
from bilby_roq_pv2.waveform.approximants import DEFAULT_APPROXIMANT, get_model
from bilby_roq_pv2.waveform.model import WaveformModel

__all__ = ["Choice", "choose_basis", "notable_fallback"]

_FAIR_DRAWS = 4096
_SPREAD_DRAWS = 1024
# The bases for unequal masses are read only if they could add to the others.
_UNEQUAL_REACH = Domain((1e-3, 1e9), (0.06, 1.0), fence="winding")


@dataclasses.dataclass(frozen=True)
class Choice:
    """What `choose_basis` chose, and why."""

    basis: Basis | None  # only the patches that the prior reaches, smallest first; or the lattice
    domain: Domain  # encloses the prior; without a full prior, the patches
    fallback_share: float  # of prior draws, those in no patch; NaN without a full prior
    reason: str
    unbuilt: tuple[Domain, ...] = ()  # what a build would add, if `may_build` forbade it


def choose_basis(
    basis: Basis | str | os.PathLike[str] | None,
    priors: Priors | None,
    conversion: Conversion | None,
    minimum_frequency: float,
    maximum_frequency: float,
    scale_factor: float | None = 1.0,
    model: WaveformModel | None = None,
    may_build: bool = True,
) -> Choice:
    """Choose from ``basis`` or, if that is None, from the shipped bases and then by building one.

    The frequencies (Hz) are the lowest and the highest bin that any detector uses. ``scale_factor``
    is bilby's ``roq_scale_factor``: it multiplies a basis's frequencies and divides its masses.
    """
    band = (float(minimum_frequency), float(maximum_frequency))
    if not 0 < band[0] < band[1]:
        raise ValueError(
            f"The band is {band[0]:g} to {band[1]:g} Hz. Give each detector a positive "
            "minimum_frequency that is below its maximum_frequency."
        )
    mass_factor = 1 / checked_scale_factor(scale_factor)
    model = get_model(model.name) if model else get_model()  # ours, even if calls go through LAL
    if basis is None:
        choice = _choose_freely(priors, conversion, band, model, may_build)
    elif isinstance(basis, Basis | str | os.PathLike):
        given = basis if isinstance(basis, Basis) else read_basis(basis)
        _check_waveform(given, mass_factor, model)
        choice = _choose_from(given, mass_factor, priors, conversion, band)
    else:
        raise ValueError(f"basis is {basis!r}. Give None, a name such as '4s', a path or a Basis.")
    logger.info(choice.reason)
    certificate = choice.basis.certificate if choice.basis else {}
    if choice.basis and not certificate.get("passed", True):
        logger.warning(
            f"The basis {choice.basis.name} failed its certificate where these priors use it, with "
            f"a predicted error of up to {certificate['errors']['log_likelihood']:.2g} in lnL. "
            "Use basis=None, or reweight the posterior to full_likelihood()."
        )
    return choice


def notable_fallback(model: WaveformModel) -> float:
    """The share of a prior above which a user should hear that the fallback takes it."""
    if model.fence != "rough":
        return 0.05
    # Fitted patches always turn some away. Long signals with higher modes suit the lattice.
    return 0.35 if model.is_quadrupolar else 1.0


def _check_waveform(basis: Basis, mass_factor: float, model: WaveformModel) -> None:
    if not (basis.waveform == UNSTATED_WAVEFORM or model.takes_bases_of(basis.waveform)):
        raise ValueError(
            f"The basis {basis.name!r} is for {basis.waveform}, but the waveform arguments ask for "
            f"{model.name}. Use basis=None, or build one with `bilby-roq-pv2 build --waveform`."
        )
    if mass_factor != 1 and not model.scales_with_mass:
        raise ValueError(f"{model.name} does not scale with mass. Leave roq_scale_factor at 1.")


def _probe(priors: Priors | None, conversion: Conversion | None) -> tuple[Domain, Probes]:
    if not priors:
        raise IncompletePriorError("There are no priors.")
    domain, edges = survey_priors(priors, conversion)
    draws = draw_priors(priors, _FAIR_DRAWS, 1)
    binaries = binaries_of(draws, conversion)
    fair = physical(binaries)
    is_stiff = largest_lambdas(draws, conversion)[np.isfinite(binaries[:, 0])] > MAXIMUM_LAMBDA
    # A posterior may lie where the prior is too thin for a draw: visit all of its chirp masses.
    spread = edges[:_SPREAD_DRAWS].copy()
    spread[:, 0] = np.geomspace(edges[:, 0].min(), edges[:, 0].max(), len(spread))
    probes = np.vstack([fair, edges, spread[domain.contains(spread)]])
    return domain, Probes(probes, len(fair), is_stiff)


def _choose_from(
    basis: Basis,
    mass_factor: float,
    priors: Priors | None,
    conversion: Conversion | None,
    band: Band,
) -> Choice:
    candidates = candidates_of(basis, band, mass_factor)
    if not candidates:
        raise ValueError(_band_message(basis, mass_factor, band))
    extent = _enclosing([candidate.domain for candidate in candidates])
    try:
        domain, probes = _probe(priors, conversion)
    except IncompletePriorError:
        whole = assemble(sorted(candidates, key=lambda candidate: candidate.size), band)
        reason = f"Using all of the basis {whole.name}: the priors do not say which part is needed."
        return Choice(whole, extent, math.nan, reason)
    chosen = cover(candidates, probes)
    if not chosen.candidates:
        raise ValueError(
            f"basis={candidates[0].label!r} covers none of the priors. It has {_describe(extent)}; "
            f"they have {_describe(domain)}. Use basis=None, or another basis or roq_scale_factor."
        )
    return _choice(chosen, domain, probes, band, "as asked")


def _band_message(basis: Basis, mass_factor: float, band: Band) -> str:
    patch = min(basis.patches, key=lambda patch: patch.minimum_frequency)
    low, high = patch.minimum_frequency / mass_factor, patch.maximum_frequency / mass_factor
    cures = [f"set each detector's minimum_frequency to {low:.9g}"] if low > band[0] else []
    cures += [f"set each detector's maximum_frequency to {high:.9g}"] if high < band[1] else []
    factor = band[0] / patch.minimum_frequency if patch.minimum_frequency else 1.0
    scaling = (
        f", or roq_scale_factor={factor:.12g}" if candidates_of(basis, band, 1 / factor) else ""
    )
    return (
        f"basis={basis.name!r} holds from {low:.9g} to {high:.9g} Hz, but the data reach from "
        f"{band[0]:.9g} to {band[1]:.9g} Hz. Use basis=None{scaling}, or {' and '.join(cures)}."
    )


def _choose_freely(
    priors: Priors | None,
    conversion: Conversion | None,
    band: Band,
    model: WaveformModel,
    may_build: bool,
) -> Choice:
    try:
        domain, probes = _probe(priors, conversion)
    except IncompletePriorError as error:
        raise IncompletePriorError(
            f"basis=None chooses from priors on the masses and spins. {error} "
            f"Pass these in priors, or name a basis: one of {', '.join(atlas.names())}."
        ) from None
    chosen, why = _shipped_cover(model, band, probes), "the cheapest shipped for these priors"
    if missing := on_demand.missing_domains(model, domain, probes, chosen.held, band):
        if not may_build:
            reason = f"The shipped bases miss {probes.share(~chosen.held):.0%} of the prior."
            return Choice(None, domain, math.nan, reason, tuple(missing))
        try:
            built = on_demand.cached_basis(missing, band, model)
        except ValueError as error:
            logger.warning(f"No basis could be built where the shipped ones end. {error}")
        else:
            why = f"as the shipped ones miss {probes.share(~chosen.held):.0%} of the prior"
            chosen = cover([*chosen.candidates, *candidates_of(built, band)], probes)
    if not chosen.candidates:
        reason = f"No basis of {model.name} speeds up these priors ({_describe(domain)})."
        return Choice(None, domain, 1.0, f"{reason} Using the multiband lattice.")
    return _choice(chosen, domain, probes, band, why)


def _shipped_cover(model: WaveformModel, band: Band, probes: Probes) -> Cover:
    families = [names for key, names in atlas.FAMILIES.items() if model.takes_bases_of(key)]
    bases = _shipped(name for names in families for name in names)
    chosen = cheapest_cover(bases, band, probes)
    is_missed = _UNEQUAL_REACH.contains(probes.binaries) & ~chosen.held
    if model.name == DEFAULT_APPROXIMANT and is_missed.any():
        wider = cheapest_cover(bases + _shipped(atlas.UNEQUAL), band, probes)
        return wider if wider.held.sum() > chosen.held.sum() else chosen
    return chosen


def _shipped(names: Iterable[str]) -> list[Basis]:
    bases = []
    for name in names:
        try:
            bases.append(Basis.load(name))
        except FileNotFoundError as error:  # the others may do, or a build
            logger.warning(error)
    return bases


def _choice(chosen: Cover, domain: Domain, probes: Probes, band: Band, why: str) -> Choice:
    basis, share = assemble(chosen.candidates, band), probes.fallback_share(chosen.held)
    count = len(basis.patches)
    reason = (
        f"Using the basis {basis.name}, {why} ({_describe(domain)}; {band[0]:g} to {band[1]:g} "
        f"Hz): {count} patch{'es' if count > 1 else ''}, {chosen.mean_size:.0f} nodes a call on "
        f"average. The fallback serves {share:.2%} of the prior."
    )
    if rough := rough_share(basis):
        reason += f" It also takes the waveforms that a call finds rough: up to {rough:.0%}."
    return Choice(basis, domain, share, reason)


def _describe(domain: Domain) -> str:
    return (
        f"chirp mass {domain.chirp_mass[0]:.6g} to {domain.chirp_mass[1]:.6g}, "
        f"mass ratio {domain.mass_ratio[0]:.3g} to {domain.mass_ratio[1]:.3g}, "
        f"spins to {domain.maximum_spin[0]:.3g} and {domain.maximum_spin[1]:.3g}"
    )


def _enclosing(domains: list[Domain]) -> Domain:
    ranges = {}
    for name in ("chirp_mass", "mass_ratio", "component_mass"):
        ends = [end for domain in domains for end in getattr(domain, name)]
        ranges[name] = (min(ends), max(ends))
    first, second = np.max([domain.maximum_spin for domain in domains], axis=0)
    return Domain(
        ranges["chirp_mass"], ranges["mass_ratio"], (first, second), ranges["component_mass"]
    )
