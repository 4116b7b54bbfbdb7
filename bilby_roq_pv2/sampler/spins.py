"""Cartesian spins and the inclination, on whole columns. bilby calls LAL for each sample."""

import numpy as np
from bilby.gw import conversion
from lal import MTSUN_SI
from pandas import DataFrame

_NEEDED = {"theta_jn", "phi_jl", "phi_12", "phase", "reference_frequency"} | {
    f"{name}_{body}" for name in ("tilt", "a", "mass") for body in (1, 2)
}


def generate_spin_parameters(samples: DataFrame) -> DataFrame:
    """As bilby's function of this name, which still serves samples that do not all precess."""
    if not isinstance(samples, DataFrame) or _NEEDED - set(samples) or "chi_1" in samples:
        return conversion.generate_spin_parameters(samples)
    column = {name: np.asarray(samples[name], dtype=float) for name in _NEEDED}
    masses, sizes, tilts = (
        np.array([column[f"{name}_1"], column[f"{name}_2"]]) for name in ("mass", "a", "tilt")
    )
    # L is along z, and the part of a vector that is across it is a complex number.
    along, across = sizes * np.cos(tilts), sizes * np.sin(tilts) + 0j
    across[1] *= np.exp(1j * column["phi_12"])
    shares = masses / masses.sum(axis=0)
    j_across = np.sum(shares**2 * across, axis=0)
    if not (np.all(np.abs(j_across) > 1e-12) and np.all(across != 0)):
        return conversion.generate_spin_parameters(samples)
    eta = shares.prod(axis=0)
    v = np.cbrt(np.pi * MTSUN_SI * masses.sum(axis=0) * column["reference_frequency"])
    j_along = eta * (1 / v + (3 / 2 + eta / 6) * v) + np.sum(shares**2 * along, axis=0)  # L at 1PN
    # The line of sight N, as in `waveform.orientation`, with J in the x-z plane.
    beta, theta, phi = np.arctan2(np.abs(j_across), j_along), column["theta_jn"], column["phi_jl"]
    in_plane = (np.cos(theta) - 1j * np.sin(theta) * np.sin(phi)) * np.exp(1j * beta)
    sight = in_plane.imag - 1j * np.sin(theta) * np.cos(phi)
    # In LAL's axes N has the azimuth π/2 − phase.
    across *= np.exp(1j * (np.pi / 2 - column["phase"] - np.angle(sight * j_across)))
    found = {"iota": np.arctan2(np.abs(sight), in_plane.real)}
    for body, (flat, z) in enumerate(zip(across, along, strict=True), start=1):
        found |= {f"spin_{body}x": flat.real, f"spin_{body}y": flat.imag, f"spin_{body}z": z}
    for body, flat in enumerate(across, start=1):
        found[f"phi_{body}"] = np.angle(flat) % (2 * np.pi)
    # Without phi_jl, bilby takes the Cartesian spins as given and derives the rest.
    hidden = samples.assign(**found).rename(columns={"phi_jl": "_phi_jl"})
    return conversion.generate_spin_parameters(hidden).rename(columns={"_phi_jl": "phi_jl"})
