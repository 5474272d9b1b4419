"""The area of k-space that each sample stands for."""

from collections.abc import Sequence

import numpy as np
import scipy

from qsmflow.recon.sampling import grid_indices

_ITERATIONS = 12


def _interpolation(trajectory: np.ndarray, shape: Sequence[int]) -> scipy.sparse.csr_array:
    """The matrix that interpolates linearly from a periodic k-space grid to the samples."""
    position = trajectory * np.array(shape)
    below = np.floor(position).astype(np.int64)
    fraction = (position - below).astype(np.float32)
    corners = np.array(list(np.ndindex(*[2] * len(shape))))
    columns = [np.ravel_multi_index(tuple((below + c).T), shape, mode="wrap") for c in corners]
    weights = [np.where(c, fraction, 1 - fraction).prod(1) for c in corners]
    starts = np.arange(len(position) + 1) * len(corners)
    entries = (np.stack(weights, 1).ravel(), np.stack(columns, 1).ravel(), starts)
    return scipy.sparse.csr_array(entries, shape=(len(position), int(np.prod(shape))))


def density_weights(trajectory: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Each sample's area in cells of the grid, by Pipe and Menon's iteration.

    Where k-space is undersampled, it levels off at about one cell.
    """
    weights = np.ones(len(trajectory), np.float32)
    if grid_indices(trajectory, shape) is None:
        matrix = _interpolation(trajectory, shape)
        for _ in range(_ITERATIONS):
            weights /= matrix @ (matrix.T @ weights)
    return weights
