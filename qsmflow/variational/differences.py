"""Forward differences, their adjoints and the dual projections, for one voxel.

`grid` is (strides, 1/spacing). In 3-D, a symmetric tensor is stored as xx, yy, zz, xy, xz, yz.
"""

import math
from collections.abc import Sequence

import numpy as np

from qsmflow.compute import fft
from qsmflow.compute.box import stencil_runs, strides_of
from qsmflow.compute.kernel import Flat, Flats, f32, inline, kernel
from qsmflow.compute.scalar import TWO_PI, nearest_integer

type Stencil = tuple[tuple[int, ...], tuple[float, ...]]
type Vector = tuple[float, float, float]
type Tensor = tuple[float, float, float, float, float, float]


def stencil_of(shape: Sequence[int], spacing: Sequence[float]) -> Stencil:
    return strides_of(shape), tuple(1 / float(h) for h in spacing)


@inline
def ahead(u: Flat, i: int, axis: int, grid: Stencil) -> float:
    """The forward difference."""
    return (u[i + grid[0][axis]] - u[i]) * grid[1][axis]


@inline
def behind(u: Flat, i: int, axis: int, grid: Stencil) -> float:
    """The backward difference: minus the adjoint of `ahead`."""
    return (u[i] - u[i - grid[0][axis]]) * grid[1][axis]


@inline
def gradient(u: Flat, i: int, grid: Stencil) -> Vector:
    return ahead(u, i, 0, grid), ahead(u, i, 1, grid), ahead(u, i, 2, grid)


@inline
def divergence(p: Flats, i: int, grid: Stencil) -> float:
    """Minus the adjoint of `gradient`."""
    return behind(p[0], i, 0, grid) + behind(p[1], i, 1, grid) + behind(p[2], i, 2, grid)


@inline
def symmetric_gradient(w: Flats, i: int, grid: Stencil) -> Tensor:
    xx, yx, zx = gradient(w[0], i, grid)
    xy, yy, zy = gradient(w[1], i, grid)
    xz, yz, zz = gradient(w[2], i, grid)
    return xx, yy, zz, f32(0.5) * (xy + yx), f32(0.5) * (xz + zx), f32(0.5) * (yz + zy)


@inline
def tensor_divergence(q: Flats, i: int, grid: Stencil) -> Vector:
    """Minus the adjoint of `symmetric_gradient`, under the Frobenius product."""
    return (
        divergence((q[0], q[3], q[4]), i, grid),
        divergence((q[3], q[1], q[5]), i, grid),
        divergence((q[4], q[5], q[2]), i, grid),
    )


@inline
def squared_length(v: Vector) -> float:
    return v[0] * v[0] + v[1] * v[1] + v[2] * v[2]


@inline
def squared_frobenius(t: Tensor) -> float:
    """Each off-diagonal entry stands twice in the matrix."""
    return squared_length((t[0], t[1], t[2])) + f32(2) * squared_length((t[3], t[4], t[5]))


@inline
def flagged(value: float, flags: int, needed: int) -> float:
    """The value if all the needed bits are set, and else 0."""
    return value if (np.uint32(flags) & np.uint32(needed)) == np.uint32(needed) else f32(0)


@inline
def ball_scale(squared_norm: float, radius: float) -> float:
    """The factor that projects a value of this squared norm onto a ball."""
    return min(f32(1), radius / (math.sqrt(squared_norm) + f32(1e-30)))


@inline
def store_projected_vector(p: Flats, i: int, v: Vector, radius: float, relaxation: float) -> None:
    """Move p past or towards the projection of v; a relaxation of 1 lands on it."""
    scale = ball_scale(squared_length(v), radius)
    for n in range(3):
        p[n][i] += relaxation * (scale * v[n] - p[n][i])


@inline
def store_projected_tensor(q: Flats, i: int, t: Tensor, radius: float, relaxation: float) -> None:
    """The same in the Frobenius norm."""
    scale = ball_scale(squared_frobenius(t), radius)
    for n in range(6):
        q[n][i] += relaxation * (scale * t[n] - q[n][i])


@kernel
def _laplacian(
    i: int, out: Flat, u: Flat, where: Flat, grid: Stencil, turns: float, period: float
) -> None:
    total = f32(0)
    for axis in range(3):
        for step in (grid[0][axis], -grid[0][axis]):
            difference = u[i + step] - u[i]
            difference -= period * nearest_integer(difference * turns)
            total += difference * grid[1][axis] * grid[1][axis]
    out[i] = total if where[i] else f32(0)


def laplacian(
    volume: np.ndarray, where: np.ndarray, spacing: Sequence[float], radians: float | None = None
) -> np.ndarray:
    """The 7-point Laplacian on voxels that keep off the outer layer, and zero elsewhere.

    With `radians`, volume × radians is a phase, and its differences are wrapped.
    """
    period = float(TWO_PI / radians) if radians else 0.0
    out, grid = np.zeros_like(volume), stencil_of(volume.shape, spacing)
    turns = 1 / period if period else 0.0
    _laplacian(stencil_runs(where), out, volume, where.view(np.uint8), grid, turns, period)
    return out


def difference_spectra(shape: Sequence[int], spacing: Sequence[float]) -> list[np.ndarray]:
    """The half spectrum of the periodic forward difference along each axis, to broadcast."""
    return [
        (np.expm1(2j * np.pi * h * k.astype(float)) / h).astype(np.complex64)
        for k, h in zip(fft.frequencies(shape, spacing), spacing, strict=True)
    ]


def laplacian_spectrum(shape: Sequence[int], spacing: Sequence[float]) -> np.ndarray:
    """The half spectrum of the periodic 7-point Laplacian."""
    x, y, z = (-(np.abs(e) ** 2) for e in difference_spectra(shape, spacing))
    return x + y + z
