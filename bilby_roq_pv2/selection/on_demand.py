"""Build a basis for the part of a prior that the shipped ones miss, once for each user.

The file in the cache is named by all that it depends on. One process builds while others wait on a
lock, and a killed build resumes from its checkpoint.
"""

import dataclasses
import hashlib
import json
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bilby_roq_pv2._version import __version__
from bilby_roq_pv2.basis.recipe import Basis
from bilby_roq_pv2.builder.checkpoint import discard_if_damaged
from bilby_roq_pv2.builder.settings import Settings
from bilby_roq_pv2.domain import Domain
from bilby_roq_pv2.files import cache_folder, load_cached, save_cached
from bilby_roq_pv2.locks import take_turns
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.selection.cover import Band, Probes
from bilby_roq_pv2.waveform.model import WaveformModel

SETTINGS = Settings(unconverged="shrink", draws=100_000)
#: Below this the waveform grows too rough for a basis to hold every spin.
SMOOTH_MASS_RATIO = 1 / 9

# What is built for each waveform, from this frequency in Hz. IMRPhenomPv2 is calibrated to a mass
# ratio of 1/18; where its atlas ends, a signal is short and cheap to sum. With tides, a build adds
# only binaries that are lighter than the shipped ones.
_SHIPPED_FREQUENCY = 20.0
_LIMITS = {
    "IMRPhenomPv2": Domain((1e-3, 175.0), (0.05, 1.0), (0.99, 0.99), (0.0, 300.0), fence="winding"),
    "IMRPhenomPv2_NRTidalv2": Domain((1e-3, 0.92), (1 / 8, 1.0), (0.89, 0.89)),
}
# The widest range in (chirp mass)^(−5/3) that is worth the wait: about 3,000 linear nodes.
_WIDEST = 1.1
# The least share of a prior that repays a build, at mass ratios above and below SMOOTH_MASS_RATIO.
# The fallback is as accurate and a few times slower; a build for extreme ratios takes minutes.
_WORTH_BUILDING = (0.01, 0.1)


def missing_domains(
    model: WaveformModel, domain: Domain, probes: Probes, held: NDArray[np.bool_], band: Band
) -> list[Domain]:
    """The parts of a prior's ``domain`` that are not held, and for which a build is worthwhile."""
    limits = _LIMITS.get(_family(model))
    if limits is None:
        return []
    scale = _SHIPPED_FREQUENCY / band[0]
    lightest, heaviest = domain.component_mass[0], limits.component_mass[1] * scale
    if lightest > heaviest:
        return []
    spins = np.minimum(domain.maximum_spin, limits.maximum_spin)
    low, high = (max(ratio, limits.mass_ratio[0]) for ratio in domain.mass_ratio)
    masses = lightest, min(domain.component_mass[1], heaviest)
    domain = dataclasses.replace(domain, maximum_spin=(spins[0], spins[1]), component_mass=masses)
    is_wanted = limits.contains(probes.binaries / [scale, 1, 1, 1, 1, 1, 1])
    is_wanted[: probes.fair_count] &= np.logical_not(probes.is_stiff)
    is_smooth = probes.binaries[:, 1] >= SMOOTH_MASS_RATIO
    parts = (
        (is_wanted & ~held & is_smooth, (max(low, SMOOTH_MASS_RATIO), high), "fence"),
        (is_wanted & ~held & ~is_smooth, (low, min(high, SMOOTH_MASS_RATIO)), "winding"),
    )
    missing = [
        dataclasses.replace(
            domain,
            chirp_mass=_around(probes.binaries[part, 0], domain),
            mass_ratio=ratios,
            fence=fence,
        )
        for (part, ratios, fence), worthwhile in zip(parts, _WORTH_BUILDING, strict=True)
        if probes.share(part) > worthwhile * probes.share(is_wanted | held)
    ]
    widths = (np.ptp((np.array(one.chirp_mass) / scale) ** (-5 / 3)) for one in missing)
    return [one for one, width in zip(missing, widths, strict=True) if width < _WIDEST]


def _family(model: WaveformModel) -> str:
    """The one name under which models that share bases have them built."""
    return max((model.name, *model.shares_bases_with))


def _around(chirp_masses: NDArray[np.float64], domain: Domain) -> tuple[float, float]:
    """A range a little wider than the draws', so that it overlaps the neighbouring patches."""
    low, high = chirp_masses.min(), chirp_masses.max()
    margin = (high / low) ** 0.05
    return max(low / margin, domain.chirp_mass[0]), min(high * margin, domain.chirp_mass[1])


def cached_basis(domains: Sequence[Domain], band: Band, model: WaveformModel) -> Basis:
    """The basis for these domains and this band: from the cache, or else built into it."""
    # The last bin differs with the duration: a round top lets such analyses share a basis.
    band = (band[0], float(2 ** np.ceil(np.log2(band[1]))))
    settings = dataclasses.replace(SETTINGS, waveform=_family(model))
    inputs = [__version__, band, vars(settings), *map(vars, domains)]
    # Rounded, as machines differ in the last digits of a limit found from draws.
    text = repr(json.loads(json.dumps(inputs), parse_float=lambda number: f"{float(number):.9g}"))
    key = hashlib.sha256(text.encode()).hexdigest()[:16]
    name = f"bases/{key}.h5"
    if (basis := load_cached(name, Basis.load)) is not None:
        return basis
    path = cache_folder("bases") / f"{key}.h5"
    notice = f"Waiting for another process, which is building this basis ({path})."
    with take_turns(path.with_suffix(".lock"), notice) as is_alone:
        if (basis := load_cached(name, Basis.load)) is not None:
            return basis
        from bilby_roq_pv2.builder import build_basis

        logger.info(f"No shipped basis covers these priors. Building one, once, into {path}.")
        # Without a lock each process builds, and they must not share a checkpoint.
        checkpoint = path.with_suffix(".checkpoint") if is_alone else None
        if checkpoint is not None:
            discard_if_damaged(checkpoint)
        basis = build_basis(
            domains, *band, settings=settings, name=f"built-{key[:8]}", checkpoint=checkpoint
        )
        if save_cached(name, basis.save) is not None and checkpoint is not None:
            checkpoint.unlink(missing_ok=True)
    return basis
