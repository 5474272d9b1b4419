"""Cubic B-splines through a volume, sampled under an affine map."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import scipy

from qsmflow.compute.box import Runs
from qsmflow.compute.kernel import Flat, Flats, f32, inline, kernel
from qsmflow.compute.separable import apply_per_axis, blur

_BORDER = 2  # coefficients beyond each face, so that no tap needs a test
_MOST_MISSING = 0.2  # of an interpolated value's weight
_LOSS_HALFWAY = 0.244  # of white noise's variance, midway between two voxels


@lru_cache(maxsize=32)
def _filter(length: int, sigma: float | None) -> np.ndarray:
    """From a line of voxels to its coefficients, with the end values continued."""
    wide = np.eye(length)[np.clip(np.arange(-12, length + 12), 0, length - 1)]
    if sigma is None:
        wide = scipy.ndimage.spline_filter1d(wide, axis=0)
    else:
        wide = scipy.ndimage.gaussian_filter1d(wide, max(sigma, 0.01), axis=0, mode="nearest")
    return np.where(np.abs(wide) > 1e-6, wide, 0)[12 - _BORDER : _BORDER - 12]


def coefficients(volume: np.ndarray, sigma: Sequence[float] | None = None) -> np.ndarray:
    """Of the spline through the voxels; or, with `sigma` in voxels, of one that blurs them.

    NaN takes its neighbours' mean, so that it does not ring. In a blur, it is then NaN again.
    """
    missing = np.isnan(volume)
    if has_gaps := missing.any():
        volume = np.where(missing, np.float32(0), volume)
        near = blur(volume, [1.0] * 3) / np.maximum(blur(~missing, [1.0] * 3), 1e-4)
        volume = np.where(missing, near, volume)
    widths = [None] * 3 if sigma is None else sigma
    spline = apply_per_axis(volume, list(map(_filter, volume.shape, widths, strict=True)))
    if has_gaps and sigma is not None:
        spline[np.pad(missing, _BORDER)] = np.nan
    return spline


@inline
def _taps(row: Any, z: float, y: float, x: float, length: int) -> tuple[int, Any, Any, bool]:
    """Along one axis: the first coefficient, four weights, their slopes, and whether it is in view."""
    place, last = row[0] * z + row[1] * y + row[2] * x + row[3], f32(length - 1)
    clamped = min(max(place, f32(0)), last)
    first: Any = np.int32(clamped)
    t = clamped - f32(first)
    s, half, sixth = f32(1) - t, f32(0.5), f32(1 / 6)
    weights = (
        sixth * s * s * s, f32(2 / 3) - t * t * (f32(1) - half * t),
        f32(2 / 3) - s * s * (f32(1) - half * s), sixth * t * t * t,
    )  # fmt: skip
    slopes = (-half * s * s, t * (f32(1.5) * t - f32(2)), s * (f32(2) - f32(1.5) * s), half * t * t)
    return first + 1, weights, slopes, math.fabs(place - clamped) <= half


@inline
def _along(spline: Flat, at: int, w: Any) -> float:
    return w[0] * spline[at] + w[1] * spline[at + 1] + w[2] * spline[at + 2] + w[3] * spline[at + 3]


@inline
def _evaluate(spline: Flat, shape: Any, rows: Any, z: float, y: float, x: float) -> Any:
    """The value, which is NaN out of view, and its three slopes."""
    k, wz, dz, in_z = _taps(rows[0], z, y, x, shape[0])
    j, wy, dy, in_y = _taps(rows[1], z, y, x, shape[1])
    i, wx, dx, in_x = _taps(rows[2], z, y, x, shape[2])
    value = by_z = by_y = by_x = f32(0)
    for m in range(4):
        for n in range(4):
            at = ((k + m) * (shape[1] + 4) + j + n) * (shape[2] + 4) + i
            line = _along(spline, at, wx)
            value += wz[m] * wy[n] * line
            by_z += dz[m] * wy[n] * line
            by_y += wz[m] * dy[n] * line
            by_x += wz[m] * wy[n] * _along(spline, at, dx)
    return value if in_z and in_y and in_x else f32(math.nan), by_z, by_y, by_x


@kernel
def _at_points(i: int, out: Flats, points: Flats, spline: Flat, shape: Any, rows: Any) -> None:
    sampled = _evaluate(spline, shape, rows, points[0][i], points[1][i], points[2][i])
    for n in range(4):
        out[n][i] = sampled[n]


@kernel
def _on_grid(i: int, out: Flat, spline: Flat, shape: Any, rows: Any) -> None:
    line = i // shape[2]
    z = line // shape[1]
    y, x = line - z * shape[1], i - line * shape[2]
    out[i] = _evaluate(spline, shape, rows, f32(z), f32(y), f32(x))[0]


def sample(spline: np.ndarray, matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Values and slopes per voxel, (4, count), where `matrix` (3, 4) takes `points` (3, count)."""
    out = np.empty((4, points.shape[1]), np.float32)
    runs, shape = Runs.between(0, points.shape[1]), [n - 2 * _BORDER for n in spline.shape]
    _at_points(runs, list(out), list(points), spline, shape, matrix.tolist())
    return out


def realigned(
    volume: np.ndarray, matrix: np.ndarray, points: np.ndarray | None = None
) -> np.ndarray:
    """A volume with each voxel taken from where `matrix` (3, 4) puts it.

    With `points` (3, ...), the result has a value for each of them instead. What comes from out of
    view, or in good part from NaN, is NaN.
    """
    if points is None and np.allclose(matrix, np.eye(3, 4), atol=1e-6):
        return volume

    def moved(values: np.ndarray) -> np.ndarray:
        spline = coefficients(values)
        if points is not None:
            return sample(spline, matrix, points.reshape(3, -1))[0].reshape(points.shape[1:])
        out = np.empty(values.shape, np.float32)
        _on_grid(Runs.between(0, out.size), out, spline, out.shape, matrix.tolist())
        return out

    result, missing = moved(volume), np.isnan(volume)
    if missing.any():
        result[moved(missing.astype(np.float32)) > _MOST_MISSING] = np.nan
    return result


def noise_variance(places: np.ndarray) -> np.ndarray:
    """The share of white noise's variance that interpolation keeps at `places` (3, count)."""
    return np.prod(1 - _LOSS_HALFWAY * np.sin(np.pi * places) ** 2, axis=0)
