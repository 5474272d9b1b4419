"""Eigensystems and the projection onto the positive semi-definite cone, for one voxel.

Jacobi rotations need no branch and stay accurate when eigenvalues repeat, where the closed
form of the cubic loses the eigenvectors.
"""

import math
from typing import Any

from qsmflow.compute.kernel import Flats, f32, inline, kernel

_ROOT_2 = f32(math.sqrt(2))
_ROOT_HALF = f32(math.sqrt(0.5))


@inline
def _rotate(state: Any) -> Any:
    """Zero the entry between the first two axes, then renumber the axes cyclically."""
    (aa, bb, cc, ab, ac, bc), a, b, c = state
    gap = bb - aa
    length = math.sqrt(gap * gap + f32(4) * ab * ab) + f32(1e-30)
    tangent = f32(2) * ab / (gap + length if gap >= 0 else gap - length)
    tangent = max(f32(-1), min(f32(1), tangent))  # in case the squares underflow
    cosine = f32(1) / math.sqrt(f32(1) + tangent * tangent)
    sine = tangent * cosine
    new_a = (cosine * a[0] - sine * b[0], cosine * a[1] - sine * b[1], cosine * a[2] - sine * b[2])
    new_b = (sine * a[0] + cosine * b[0], sine * a[1] + cosine * b[1], sine * a[2] + cosine * b[2])
    entries = (
        bb + tangent * ab,
        cc,
        aa - tangent * ab,
        sine * ac + cosine * bc,
        f32(0),
        cosine * ac - sine * bc,
    )
    return entries, new_b, c, new_a


@inline
def _sweep(state: Any) -> Any:
    return _rotate(_rotate(_rotate(state)))


@inline
def _diagonalise(xx: float, xy: float, xz: float, yy: float, yz: float, zz: float) -> Any:
    zero, one = f32(0), f32(1)
    state = (xx, yy, zz, xy, xz, yz), (one, zero, zero), (zero, one, zero), (zero, zero, one)
    return _sweep(_sweep(_sweep(_sweep(state))))


@kernel
def decompose(i: int, values: Flats, vectors: Flats, t: Flats) -> None:
    """Unsorted eigenvalues, and their eigenvectors one after the other."""
    entries, a, b, c = _diagonalise(t[0][i], t[1][i], t[2][i], t[3][i], t[4][i], t[5][i])
    for n in range(3):
        values[n][i] = entries[n]
        vectors[n][i], vectors[3 + n][i], vectors[6 + n][i] = a[n], b[n], c[n]


@inline
def _add_outer(t: Any, weight: float, v: Any) -> Any:
    x, y, z = weight * v[0], weight * v[1], weight * v[2]
    return (
        t[0] + x * v[0], t[1] + _ROOT_2 * x * v[1], t[2] + _ROOT_2 * x * v[2],
        t[3] + y * v[1], t[4] + _ROOT_2 * y * v[2], t[5] + z * v[2],
    )  # fmt: skip


@inline
def project_3d(t: Any) -> Any:
    """The nearest positive semi-definite tensor, in orthonormal coordinates.

    Only the negative part is removed, so a tensor in the cone comes back exactly.
    """
    entries, a, b, c = _diagonalise(
        t[0], _ROOT_HALF * t[1], _ROOT_HALF * t[2], t[3], _ROOT_HALF * t[4], t[5]
    )
    t = _add_outer(t, max(-entries[0], f32(0)), a)
    t = _add_outer(t, max(-entries[1], f32(0)), b)
    return _add_outer(t, max(-entries[2], f32(0)), c)


@inline
def project_2d(t: Any) -> Any:
    """The same for a 2 × 2 tensor, whose eigenvalues are mean ± radius."""
    mean, half_gap = f32(0.5) * (t[0] + t[2]), f32(0.5) * (t[0] - t[2])
    radius = math.sqrt(half_gap * half_gap + f32(0.5) * t[1] * t[1])
    upper, lower = max(mean + radius, f32(0)), max(mean - radius, f32(0))
    scale = f32(1) if lower > 0 else f32(0.5) * upper / (radius + f32(1e-30))
    mean = f32(0.5) * (upper + lower)
    return mean + scale * half_gap, scale * t[1], mean - scale * half_gap
