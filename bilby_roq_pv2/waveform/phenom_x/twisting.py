"""The twist from the co-precessing frame to the line of sight (Pratten et al. 2021, section III).

There each mode (l, m) has two sums of 2l + 1 Wigner terms. Each sum is one harmonic of the line of
sight as the co-precessing frame sees it, and so a short product. With c and s the cosine and sine
of half the angle between J and the line of sight,

    u = c cos(β/2) + s sin(β/2) exp(−iα)        w = s cos(β/2) − c sin(β/2) exp(−iα)
    R = y(u, w)     L = y(w, u)                 h+ = K (L + R)     h× = i K (L − R)
    K = N h_lm exp(i m (α − ε))

For real arguments, 2 N y is (−1)^l times the harmonic Y_lm of spin weight −2.
"""

import math

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import Real
from bilby_roq_pv2.compiler.maths import Pair, modulus_squared, product, scaled, squared

#: N for each of `state.MODES`.
NORMS = tuple(math.sqrt(square / math.pi) / 2 for square in (5 / 4, 5, 21 / 2, 7 / 4, 63))


@inline
def spinor(half_theta: Pair, half_beta: Pair, back: Pair) -> tuple[Pair, Pair]:
    """u and w, where ``back`` is exp(−iα)."""
    (c, s), (x, y) = half_theta, scaled(back, half_beta[1])
    return (c * half_beta[0] + s * x, s * y), (s * half_beta[0] - c * x, -c * y)


@inline
def _conjugate(z: Pair) -> Pair:
    return z[0], -z[1]


@inline
def harmonics(mode: int, u: Pair, w: Pair) -> tuple[Pair, Pair]:
    """R and L for one of `state.MODES`."""
    u2, w2 = squared(u), squared(w)
    if mode == 1:  # y = u³ w*
        mixed = product(u, _conjugate(w))
        return product(u2, mixed), product(w2, _conjugate(mixed))
    right, left = squared(u2), squared(w2)
    if mode == 0:  # y = u⁴
        return right, left
    if mode == 3:  # y = u⁴ (5 |w|² − |u|²), and |u|² + |w|² = 1
        size = 6 * modulus_squared(w)
        return scaled(right, size - 1), scaled(left, 5 - size)
    step = product(u, w)  # y = u⁵ w or u⁶ w²
    if mode == 4:
        step = squared(step)
    return product(right, step), product(left, step)


@inline
def polarisations(right: Pair, left: Pair) -> tuple[Pair, Pair]:
    """h+ / K and h× / K."""
    return (left[0] + right[0], left[1] + right[1]), (right[1] - left[1], left[0] - right[0])


@inline
def add_product(total: Pair, a: Pair, b: Pair) -> tuple[Real, Real]:
    """total + a b."""
    return total[0] + a[0] * b[0] - a[1] * b[1], total[1] + a[0] * b[1] + a[1] * b[0]
