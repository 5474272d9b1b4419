"""Smoothing and changes of resolution, as one small matrix per axis."""

from collections.abc import Sequence

import numpy as np


def apply_per_axis(volume: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Multiply each axis of a volume by its own matrix."""
    result = volume.astype(np.float32, copy=False)
    for matrix in matrices:
        # Contracting the first axis and appending the new one brings each axis up in turn.
        rows = result.reshape(result.shape[0], -1).T @ matrix.T.astype(np.float32)
        result = rows.reshape(*result.shape[1:], -1)
    return result


def blur(volume: np.ndarray, sigma: Sequence[float]) -> np.ndarray:
    """Gaussian blur, `sigma` voxels wide along each axis, with zeros beyond the edges.

    It runs as two narrower blurs through a coarse grid, so wide ones cost no more.
    """
    down, up = [], []
    for length, width in zip(volume.shape, sigma, strict=True):
        half = max(width, 1e-3) / np.sqrt(2)
        step = max(1.0, half)
        count = int(np.ceil(((length - 1) / 2 + 3 * half) / step))
        nodes = (length - 1) / 2 + step * np.arange(-count, count + 1)
        if step == 1:
            nodes = np.floor(nodes)
        distance = (nodes[:, None] - np.arange(length)) / half
        matrix = np.where(np.abs(distance) < 5, np.exp(-0.5 * distance**2), 0)
        matrix /= matrix.sum(0).mean()
        down.append(matrix)
        up.append(matrix.T / step)
    return apply_per_axis(apply_per_axis(volume, down), up)


def shrink(volume: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Average onto a coarser grid that spans the same extent."""
    matrices = []
    for fine, coarse in zip(volume.shape, shape, strict=True):
        edges = np.linspace(0, fine, coarse + 1)[:, None]
        overlap = np.diff(np.clip(edges - np.arange(fine), 0, 1), axis=0)
        matrices.append(overlap * coarse / fine)
    return apply_per_axis(volume, matrices)


def enlarge(volume: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Interpolate linearly onto a finer grid that spans the same extent."""
    matrices = []
    for coarse, fine in zip(volume.shape, shape, strict=True):
        position = np.clip((np.arange(fine) + 0.5) * coarse / fine - 0.5, 0, coarse - 1)
        matrices.append(np.maximum(0, 1 - np.abs(position[:, None] - np.arange(coarse))))
    return apply_per_axis(volume, matrices)
