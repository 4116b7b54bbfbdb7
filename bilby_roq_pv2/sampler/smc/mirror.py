"""Steps from a source to its mirror image in the plane of the detectors.

The two give the same arrival times, and nearly the same signal if the binary is seen from its other
side (Roulet et al. 2022, arXiv:2207.03508). An edge-on binary fits only in narrow pockets, which
form late on the path, and one pocket is often left with too few chains. Metropolis steps to the
image give it enough to fit a proposal to. They assume no symmetry, and fail where there is none.
"""

import numpy as np

from bilby_roq_pv2.priors.transform import Floats
from bilby_roq_pv2.sampler.smc.chart import ABSENT
from bilby_roq_pv2.sampler.smc.mover import Mover

_STEPS = (4, 8, 16, 32, 64, 128)  # in each bout
_JITTER = 0.01  # of the azimuth, in turns: the detectors' phases displace the image
_FEWEST = 0.3  # chains that are expected to cross in a bout, below which there is no image


def balanced(mover: Mover, rows: Floats) -> Floats:
    """Rows at the posterior, after bouts of steps that go on while more cross one way."""
    azimuth = mover.coordinates.chart[0]["longitude"]
    if not mover.coordinates.chart[0]["is_turned"]:
        return rows
    rows, log_targets = rows.copy(), _log_priors(mover, rows[:, :-1]) + rows[:, -1]
    for steps in _STEPS:
        flows = []
        for _ in range(steps):
            cubes = _images(mover, rows[:, :-1])
            images = np.column_stack([cubes, mover.evaluate(cubes).log_likelihoods])
            new_targets = _log_priors(mover, cubes) + images[:, -1]
            chances = np.exp(np.minimum(new_targets - log_targets, 0))
            flows.append(chances * np.sign(rows[:, azimuth] - 0.5))
            crosses = mover.rng.random(len(rows)) < chances
            rows[crosses], log_targets[crosses] = images[crosses], new_targets[crosses]
        if abs(np.sum(flows)) < max(float(np.linalg.norm(flows)), _FEWEST):
            break
    return rows


def _log_priors(mover: Mover, cubes: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(mover.locate(cubes)[1])


def _images(mover: Mover, cubes: Floats) -> Floats:
    """A symmetric proposal: each cube is as likely to be drawn as the image of its image."""
    chart, rng, images = mover.coordinates.chart[0], mover.rng, cubes.copy()
    azimuth, inclination, psi = (chart[name] for name in ("longitude", "inclination", "psi"))
    images[:, azimuth] = rng.normal(-cubes[:, azimuth], _JITTER) % 1
    sampled = range(cubes.shape[1])
    if inclination in sampled:
        images[:, inclination] = 1 - cubes[:, inclination]
    if psi in sampled:
        images[:, psi] = rng.random(len(cubes))
    if (phi_jl := chart["precession"]["slot"]) != ABSENT:
        images[:, phi_jl] = (cubes[:, phi_jl] + 0.5) % 1
    return images
