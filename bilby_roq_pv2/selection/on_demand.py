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

SETTINGS = Settings(unconverged="shrink", draws=100_000)
#: Beyond these the waveform grows too rough for a basis to hold every spin.
LARGEST_SPIN = 0.99
SMOOTH_MASS_RATIO = 1 / 9
#: IMRPhenomPv2 is calibrated to a mass ratio of 1/18, and nothing is built far below that.
LOWEST_MASS_RATIO = 0.05

# The least share of a prior that repays a build, at mass ratios above and below SMOOTH_MASS_RATIO.
# The fallback is as accurate and a few times slower; a build for extreme ratios takes minutes.
_WORTH_BUILDING = (0.01, 0.1)


def missing_domains(domain: Domain, probes: Probes, held: NDArray[np.bool_]) -> list[Domain]:
    """The parts of a prior's ``domain`` that are not held, and for which a build is worthwhile."""
    spins = np.minimum(domain.maximum_spin, LARGEST_SPIN)
    low, high = (max(ratio, LOWEST_MASS_RATIO) for ratio in domain.mass_ratio)
    domain = dataclasses.replace(domain, mass_ratio=(low, high), maximum_spin=(spins[0], spins[1]))
    missing = domain.contains(probes.binaries) & ~held
    is_smooth = probes.binaries[:, 1] >= SMOOTH_MASS_RATIO
    parts = (
        (missing & is_smooth, (max(low, SMOOTH_MASS_RATIO), high)),
        (missing & ~is_smooth, (low, min(high, SMOOTH_MASS_RATIO))),
    )
    return [
        dataclasses.replace(
            domain, mass_ratio=ratios, chirp_mass=_around(probes.binaries[part, 0], domain)
        )
        for (part, ratios), worthwhile in zip(parts, _WORTH_BUILDING, strict=True)
        if probes.share(part) > worthwhile * probes.share(missing | held)
    ]


def _around(chirp_masses: NDArray[np.float64], domain: Domain) -> tuple[float, float]:
    """A range a little wider than the draws', so that it overlaps the neighbouring patches."""
    low, high = chirp_masses.min(), chirp_masses.max()
    margin = (high / low) ** 0.05
    return max(low / margin, domain.chirp_mass[0]), min(high * margin, domain.chirp_mass[1])


def cached_basis(domains: Sequence[Domain], band: Band) -> Basis:
    """The basis for these domains and this band: from the cache, or else built into it."""
    # The last bin differs with the duration: a round top lets such analyses share a basis.
    band = (band[0], float(2 ** np.ceil(np.log2(band[1]))))
    inputs = [__version__, band, vars(SETTINGS), *map(vars, domains)]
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
            domains, *band, settings=SETTINGS, name=f"built-{key[:8]}", checkpoint=checkpoint
        )
        if save_cached(name, basis.save) is not None and checkpoint is not None:
            checkpoint.unlink(missing_ok=True)
    return basis
