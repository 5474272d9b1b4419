"""Smoothing and changes of resolution, as one small matrix per axis."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from qsmflow.compute.threads import parallel_map

_LINES_PER_TASK, _OUTPUTS_PER_BLOCK = 2048, 32


def _contract_first_axis(volume: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The new axis comes last, so that repeating this brings each axis up in turn."""
    lines, factor = volume.reshape(len(volume), -1).T, matrix.T.astype(np.float32)
    result = np.empty((len(lines), len(matrix)), np.float32)
    # Most matrices here are banded, so each block of outputs needs only some of the inputs.
    blocks = []
    for first in range(0, len(matrix), _OUTPUTS_PER_BLOCK):
        outputs = slice(first, first + _OUTPUTS_PER_BLOCK)
        used = np.flatnonzero(matrix[outputs].any(0))
        blocks.append((slice(used[0], used[-1] + 1) if used.size else slice(1), outputs))

    def contract(first: int) -> None:
        part = slice(first, first + _LINES_PER_TASK)
        for inputs, outputs in blocks:
            np.matmul(lines[part, inputs], factor[inputs, outputs], out=result[part, outputs])

    parallel_map(contract, range(0, len(lines), _LINES_PER_TASK))
    return result.reshape(*volume.shape[1:], -1)


def apply_per_axis(volume: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Multiply each axis of a volume by its own matrix."""
    return reduce(_contract_first_axis, matrices, volume.astype(np.float32, copy=False))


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
    if math.prod(map(len, down)) > 0.3 * volume.size:  # too fine a grid to be worth the detour
        return apply_per_axis(volume, list(map(np.matmul, up, down, strict=True)))
    return apply_per_axis(apply_per_axis(volume, down), up)


def blurred_samples(volume: np.ndarray, sigma: Sequence[float]) -> np.ndarray:
    """A Gaussian blur, `sigma` voxels wide along each axis, at points about 1.5 `sigma` apart."""
    matrices = []
    for length, width in zip(volume.shape, sigma, strict=True):
        nodes = np.arange(0, length, max(1, round(1.5 * width)))
        distance = (nodes[:, None] - np.arange(length)) / width
        matrix = np.where(np.abs(distance) < 4, np.exp(-0.5 * distance**2), 0)
        matrices.append(matrix / matrix.sum(1).max())
    return apply_per_axis(volume, matrices)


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
