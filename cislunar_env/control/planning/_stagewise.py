"""The Newton step of a plan: a linear-quadratic problem, solved stage by stage.

    minimise    sum over k of  x[k]' H[k] x[k] / 2 + q[k]' x[k]
    subject to  z[k] = A[k] z[k-1] + B[k] u[k] + residual[k],    z[-1] = 0

A stage's x is (t, u, e, z): a burn's size t, the burn, the corridor's excess e, and the deviation
at the stage's end. H couples t with u, and e with z. Those two are eliminated first, and a Riccati
recursion solves the rest (Rao, Wright and Rawlings, J. Optim. Theory Appl. 99, 1998).
"""

from typing import NamedTuple

from cislunar_env._arrays import Array
from cislunar_env._compiled import fma_subkernel, inlined, local_array
from cislunar_env.control.matrix_product import add_rows

SIZE, BURN, EXCESS, STATE, UNKNOWNS = 0, 1, 4, 5, 11
PADDED = 8  # rows of six are stored as whole vectors


class Factors(NamedTuple):
    """What the Riccati recursion leaves at each stage."""

    costs: Array  # S, the cost-to-go of the stage's end
    inverses: Array  # G^-1 = (R + B' S B)^-1
    gains: Array  # K


@inlined
def _invert_3(m: Array, out: Array) -> None:
    """Of a positive definite matrix, through its factors L D L'."""
    first = 1 / m[0, 0]
    p, q = m[1, 0] * first, m[2, 0] * first
    second = 1 / (m[1, 1] - p * m[1, 0])
    r = (m[2, 1] - q * m[1, 0]) * second
    third = 1 / (m[2, 2] - q * m[2, 0] - r * (m[2, 1] - q * m[1, 0]))
    corner = p * r - q
    out[0, 0] = first + p * p * second + corner * corner * third
    out[0, 1] = out[1, 0] = -p * second - corner * r * third
    out[0, 2] = out[2, 0] = corner * third
    out[1, 1] = second + r * r * third
    out[1, 2] = out[2, 1] = -r * third
    out[2, 2] = third


@fma_subkernel
def factorise(a: Array, b: Array, hessians: Array, factors: Factors) -> None:
    """Fill in the `factors`, backward over the stages.

    The rows of `a`, of S and of K are padded with zeros.
    """
    later, through_a = local_array((6, PADDED)), local_array((6, PADDED))
    b_s, b_s_a, g = local_array((3, PADDED)), local_array((3, PADDED)), local_array((3, 3))
    later[:] = 0.0
    for k in range(len(a) - 1, -1, -1):
        h, s, gain = hessians[k], factors.costs[k], factors.gains[k]
        per_excess, per_size = 1 / h[EXCESS, EXCESS], 1 / h[SIZE, SIZE]
        for i in range(6):
            for j in range(i + 1):
                own = (
                    h[STATE + i, STATE + j]
                    - h[STATE + i, EXCESS] * h[STATE + j, EXCESS] * per_excess
                )
                s[i, j] = s[j, i] = own + later[i, j]
        for i in range(3):
            b_s[i, :] = 0.0
            b_s_a[i, :] = 0.0
            for m in range(6):
                add_rows(b_s[i], b[k, m, i], s[m], PADDED)
            for m in range(6):
                add_rows(b_s_a[i], b_s[i, m], a[k, m], PADDED)
            for j in range(i + 1):
                total = h[BURN + i, BURN + j] - h[BURN + i, SIZE] * h[BURN + j, SIZE] * per_size
                for m in range(6):
                    total += b_s[i, m] * b[k, m, j]
                g[i, j] = total
        _invert_3(g, factors.inverses[k])
        for i in range(3):
            gain[i, :] = 0.0
            for m in range(3):
                add_rows(gain[i], factors.inverses[k, i, m], b_s_a[m], PADDED)
        for i in range(6):
            through_a[i, :] = 0.0
            for m in range(6):
                add_rows(through_a[i], s[i, m], a[k, m], PADDED)
        for i in range(6):  # A' S A - (B' S A)' K
            later[i, :] = 0.0
            for m in range(6):
                add_rows(later[i], a[k, m, i], through_a[m], PADDED)
            for m in range(3):
                add_rows(later[i], -b_s_a[m, i], gain[m], PADDED)


@fma_subkernel
def solve(
    a: Array, b: Array, hessians: Array, factors: Factors, residuals: Array, x: Array
) -> None:
    """`x` comes holding q, and leaves holding the solution."""
    later, at_end, by_burn = local_array((PADDED,)), local_array((PADDED,)), local_array((3,))
    later[:] = 0.0
    for k in range(len(a) - 1, -1, -1):
        h, q = hessians[k], x[k]
        q[SIZE] /= h[SIZE, SIZE]
        q[EXCESS] /= h[EXCESS, EXCESS]
        for i in range(PADDED):
            at_end[i] = later[i] + (
                q[STATE + i] - h[STATE + i, EXCESS] * q[EXCESS] if i < 6 else 0.0
            )
        for m in range(6):
            add_rows(at_end, residuals[k, m], factors.costs[k, m], PADDED)
        later[:] = 0.0
        for i in range(3):
            by_burn[i] = q[BURN + i] - h[BURN + i, SIZE] * q[SIZE]
            for m in range(6):
                by_burn[i] += b[k, m, i] * at_end[m]
            add_rows(later, -by_burn[i], factors.gains[k, i], PADDED)
        for m in range(6):
            add_rows(later, at_end[m], a[k, m], PADDED)
        for i in range(3):  # the burn for z = 0 at the stage's start
            q[BURN + i] = 0.0
            for m in range(3):
                q[BURN + i] -= factors.inverses[k, i, m] * by_burn[m]

    z = local_array((6,))
    z[:] = 0.0
    for k in range(len(a)):
        h, step = hessians[k], x[k]
        by_size = by_excess = 0.0
        for i in range(3):
            for m in range(6):
                step[BURN + i] -= factors.gains[k, i, m] * z[m]
            by_size += h[BURN + i, SIZE] * step[BURN + i]
        for i in range(6):
            total = residuals[k, i]
            for m in range(6):
                total += a[k, i, m] * z[m]
            for m in range(3):
                total += b[k, i, m] * step[BURN + m]
            step[STATE + i] = total
            by_excess += h[STATE + i, EXCESS] * total
        for i in range(6):
            z[i] = step[STATE + i]
        step[SIZE] = -step[SIZE] - by_size / h[SIZE, SIZE]
        step[EXCESS] = -step[EXCESS] - by_excess / h[EXCESS, EXCESS]
