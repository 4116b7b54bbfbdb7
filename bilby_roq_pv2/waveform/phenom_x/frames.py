"""Where the line of sight lies, and the angles at the reference frequency.

This is the convention of Pratten et al. 2021 (arXiv:2004.06503, appendix C), LAL's default. The
orbital phase enters only through ε, whose value there is the azimuth of J about L, less π.
It is left out here, and each order m is multiplied by exp(i m phase) at the end.
"""

import math

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.maths import TURNS_PER_RADIAN, cos_sin, product, scaled, squared
from bilby_roq_pv2.compiler.memory import Record
from bilby_roq_pv2.waveform.orientation import half_angle, line_of_sight, orientation_of
from bilby_roq_pv2.waveform.phenom_x.binary import total_spin
from bilby_roq_pv2.waveform.phenom_x.state import MODES
from bilby_roq_pv2.waveform.phenom_x.twisting import harmonics, polarisations

_QUARTER_TURNS = ((0.0, -1.0), (-1.0, 0.0), (0.0, 1.0), (1.0, 0.0))  # exp(−i m π/2)
_ALIGNED = 1e-15  # below this in-plane spin, LAL measures azimuths from its own x axis


@inline
def set_precessing_frame(signal: Record, state: Record) -> tuple[float, float]:
    """Set the view from J and the polarisations' rotation. Return α and α − ε, in turns."""
    source, binary = signal.source, state.binary
    along, across = total_spin(binary)
    in_plane, v = math.sqrt(across), binary.v_reference
    bilbys_orbit = binary.eta * (1 / v + (3 / 2 + binary.eta / 6) * v)
    x, y, z = line_of_sight(source, along + bilbys_orbit, in_plane)
    state.has_free_phase = in_plane >= _ALIGNED
    if not state.has_free_phase:
        turn = cos_sin(source.phase)
        x, y = scaled((turn[1], turn[0]), math.sqrt(x * x + y * y) if y else x)
    half_theta, alpha, about_l, zeta = orientation_of((x, y, z), along + state.orbit, in_plane)
    state.half_theta[0], state.half_theta[1] = half_theta
    signal.rotation = complex(*squared(zeta))
    # N has the azimuth π/2 − phase in LAL's axes, so −ε is phase + about_l + π/2.
    twist = product(product(alpha, about_l), (0.0, 1.0))
    return (
        math.atan2(alpha[1], alpha[0]) * TURNS_PER_RADIAN,
        math.atan2(twist[1], twist[0]) * TURNS_PER_RADIAN,
    )


@inline
def set_aligned_frame(signal: Record, state: Record) -> None:
    """Without precession the twist is a constant for each mode."""
    source = signal.source
    c, s = half_angle(source.cos_theta_jn, source.sin_theta_jn)
    signal.rotation, state.has_free_phase = 1.0, 1
    for mode in range(len(MODES)):
        if state.modes >> mode & 1:
            right, left = harmonics(mode, (c, 0.0), (s, 0.0))
            weights, turn = state.weights[mode], _QUARTER_TURNS[MODES[mode][1] - 1]
            plus, cross = polarisations(scaled(right, weights[0]), scaled(left, weights[1]))
            state.aligned[mode, 0] = complex(*product(turn, plus))
            state.aligned[mode, 1] = complex(*product(turn, cross))
