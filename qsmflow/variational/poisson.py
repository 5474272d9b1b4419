"""Poisson problems on a mask of any shape, by multigrid-preconditioned conjugate gradients.

The operator is a weighted graph Laplacian,

    (A u)[i] = anchor[i] u[i] + Σ over neighbours j of conductance[i, j] (u[i] − u[j]),

which covers Neumann (no anchor) and Dirichlet boundaries. Arrays keep an empty outer layer.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from qsmflow.compute.arrays import staggered_zeros
from qsmflow.compute.box import stencil_runs, strides_of
from qsmflow.compute.device import to_device, to_host
from qsmflow.compute.kernel import Flat, Flats, f32, inline, kernel
from qsmflow.compute.threads import parallel_map
from qsmflow.variational.conjugate_gradient import conjugate_gradient
from qsmflow.variational.stopping import Monitor

# Two Jacobi sweeps with these weights form the Chebyshev polynomial for the rough modes.
_SWEEP_WEIGHTS = (0.57, 1.55)


@inline
def _applied(i: int, u: Flat, operator: Flats) -> float:
    links, diagonal, strides, scales = operator
    total = diagonal[i] * u[i]
    for axis in range(3):
        step = strides[axis]
        total -= scales[axis] * (links[axis][i] * u[i + step] + links[axis][i - step] * u[i - step])
    return total


@kernel
def _residual(
    i: int, out: Flat, u: Flat, rhs: Flat, rhs_weight: float, sign: float, operator: Flats
) -> None:
    value = rhs_weight * rhs[i] + sign * _applied(i, u, operator)
    out[i] = value if operator[1][i] > 0 else f32(0)


@kernel
def _sweep(i: int, out: Flat, u: Flat, rhs: Flat, weight: float, operator: Flats) -> None:
    diagonal = operator[1][i]
    change = (rhs[i] - _applied(i, u, operator)) / max(diagonal, f32(1e-30))
    out[i] = u[i] + weight * change if diagonal > 0 else f32(0)


@kernel
def _first_sweep(i: int, out: Flat, rhs: Flat, weight: float, diagonal: Flat) -> None:
    change = rhs[i] / max(diagonal[i], f32(1e-30))
    out[i] = weight * change if diagonal[i] > 0 else f32(0)


@kernel
def _restrict(i: int, coarse: Flat, fine: Flat, child: Flat, offsets: Flats, share: float) -> None:
    total = f32(0)
    for corner in range(8):
        total += fine[child[i] + offsets[corner]]
    coarse[i] = share * total


@kernel
def _prolong(i: int, fine: Flat, coarse: Flat, parent: Flat, diagonal: Flat) -> None:
    fine[i] += coarse[parent[i]] if diagonal[i] > 0 else f32(0)


@kernel
def _dirichlet_links(i: int, links: Flats, anchor: Flat, inside: Flat, grid: Flats) -> None:
    total = f32(0)
    for axis in range(3):
        step, conductance = grid[0][axis], grid[1][axis] * f32(inside[i])
        ahead, behind = f32(inside[i + step]), f32(inside[i - step])
        links[axis][i] = conductance * ahead
        total += conductance * (f32(2) - ahead - behind)
    anchor[i] = total


def _flat_indices(per_axis: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    x, y, z = ((a * s).astype(np.int32) for a, s in zip(per_axis, strides_of(shape), strict=True))
    return to_device(x[:, None, None] + (y[:, None] + z))


def _merge(volume: np.ndarray, factors: Sequence[int], last_along: int | None = None) -> np.ndarray:
    """Sum the voxels 2c − 1 and 2c into c; along `last_along`, take only the second."""
    for axis, factor in enumerate(factors):
        if factor == 1:
            continue
        fine = np.moveaxis(volume, axis, 0)
        shape = list(volume.shape)
        shape[axis] = (len(fine) + 1) // 2 + 1
        volume = np.zeros(shape, np.float32)
        coarse = np.moveaxis(volume, axis, 0)
        coarse[: len(fine[0::2])] = fine[0::2]
        if axis != last_along:
            coarse[1 : 1 + len(fine[1::2])] += fine[1::2]
    return volume


class _Level:
    def __init__(
        self, links: Sequence[np.ndarray], anchor: np.ndarray, spacing: Sequence[float]
    ) -> None:
        shape = anchor.shape
        self.diagonal = anchor.copy()
        flat = self.diagonal.reshape(-1)
        for link, stride in zip(links, strides_of(shape), strict=True):
            flat += link.reshape(-1)
            flat[stride:] += link.reshape(-1)[:-stride]
        self.runs = stencil_runs(self.diagonal > 0)
        self.diagonal = to_device(self.diagonal)
        self.operator: Flats = (
            tuple(map(to_device, links)),
            self.diagonal,
            strides_of(shape),
            (1.0,) * 3,
        )
        self.solution, self.scratch, self.rhs = staggered_zeros(self.diagonal, 3)

        # Point smoothers only work along the finest axes, so only those are merged.
        finest = min((h for h, n in zip(spacing, shape, strict=True) if n > 4), default=0)
        factors = [
            2 if n > 4 and h < 1.5 * finest else 1 for h, n in zip(spacing, shape, strict=True)
        ]
        self.coarser = None
        if finest:
            *merged, held = parallel_map(
                lambda n: _merge((*links, anchor)[n], factors, n), range(len(links) + 1)
            )
            self.coarser = _Level(
                [link / factor for link, factor in zip(merged, factors, strict=True)],
                held * np.float32(0.6),
                [h * factor for h, factor in zip(spacing, factors, strict=True)],
            )
            self._link_grids(self.coarser.rhs.shape, factors)

    def _link_grids(self, coarse_shape: Sequence[int], factors: Sequence[int]) -> None:
        shape: tuple[int, ...] = self.rhs.shape
        axes = list(zip(shape, coarse_shape, factors, strict=True))
        self.parent = _flat_indices([(np.arange(n) + f - 1) // f for n, _, f in axes], coarse_shape)
        first_children = [np.clip(f * np.arange(m) - f + 1, 0, n - f) for n, m, f in axes]
        self.child = _flat_indices(first_children, shape)
        steps = [(0, s * (f - 1)) for s, f in zip(strides_of(shape), factors, strict=True)]
        self.offsets = tuple(map(sum, itertools.product(*steps)))
        self.share = float(np.prod(factors)) / 8  # an axis left alone repeats each child

    def cycle(self, rhs: np.ndarray) -> np.ndarray:
        """One symmetric V-cycle from zero."""
        first, second = _SWEEP_WEIGHTS
        runs, u, scratch = self.runs, self.solution, self.scratch
        _first_sweep(runs, scratch, rhs, first, self.diagonal)
        _sweep(runs, u, scratch, rhs, second, self.operator)
        if coarser := self.coarser:
            _residual(runs, scratch, u, rhs, 1.0, -1.0, self.operator)
            _restrict(coarser.runs, coarser.rhs, scratch, self.child, self.offsets, self.share)
            _prolong(runs, u, coarser.cycle(coarser.rhs), self.parent, self.diagonal)
        _sweep(runs, scratch, u, rhs, second, self.operator)
        _sweep(runs, u, scratch, rhs, first, self.operator)
        return u


class Poisson:
    """−Δu = rhs on a 3-D mask."""

    def __init__(
        self, links: Sequence[np.ndarray], anchor: np.ndarray, spacing: Sequence[float]
    ) -> None:
        """`links[axis][i]` is the conductance from voxel i to the next one along that axis."""
        self._finest = _Level(links, anchor, spacing)
        self._image = np.zeros_like(self._finest.diagonal)

    @classmethod
    def dirichlet(cls, interior: np.ndarray, spacing: Sequence[float]) -> Poisson:
        """With u = 0 outside `interior`."""
        links = [np.zeros(interior.shape, np.float32) for _ in spacing]
        anchor, inside = np.zeros_like(links[0]), interior.view(np.uint8)
        grid = strides_of(interior.shape), [float(h) ** -2 for h in spacing]
        _dirichlet_links(stencil_runs(interior), links, anchor, inside, grid)
        poisson = cls(links, anchor, spacing)
        # The diagonal is even within, and u is 0 without. So it can stand in for the three links,
        # and a sweep reads half as much memory.
        level, scales = poisson._finest, [link / (2 * sum(grid[1])) for link in grid[1]]
        level.operator = ((level.diagonal,) * 3, level.diagonal, grid[0], tuple(scales))
        return poisson

    def apply(self, u: np.ndarray) -> np.ndarray:
        _residual(self._finest.runs, self._image, u, u, 0.0, 1.0, self._finest.operator)
        return self._image

    def solve(self, rhs: np.ndarray, monitor: Monitor) -> np.ndarray:
        """`rhs` is zero outside the mask, and sums to zero where nothing anchors u."""
        level = self._finest
        return to_host(
            conjugate_gradient(self.apply, to_device(rhs), monitor, level.runs, level.cycle)
        )
