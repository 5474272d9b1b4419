"""Smooth the phase offset at TE = 0, which the coils and the readout cause."""

from collections.abc import Sequence

import numpy as np

from qsmflow.compute.separable import apply_per_axis, blur

_DEGREE = 4
_EDGES_PER_AXIS = 12_000


def _trend(angle: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The polynomial whose steps fit the angle's wrapped ones, so nothing is unwrapped."""
    bases = [np.polynomial.legendre.legvander(np.linspace(-1, 1, n), _DEGREE) for n in angle.shape]
    orders = np.array([n for n in np.ndindex(*[_DEGREE + 1] * 3) if 0 < sum(n) <= _DEGREE]).T
    voxels = np.flatnonzero(weight)
    here = np.array(np.unravel_index(voxels[:: 1 + len(voxels) // _EDGES_PER_AXIS], angle.shape))

    def terms(index: np.ndarray) -> np.ndarray:
        x, y, z = (basis[i][:, order] for basis, i, order in zip(bases, index, orders, strict=True))
        return x * y * z

    rows, steps = [], []
    for shift in np.eye(3, dtype=int):
        ahead = here + shift[:, None]
        trust = np.sqrt(np.minimum(weight[tuple(here)], weight[tuple(ahead)]))
        rows.append(trust[:, None] * (terms(ahead) - terms(here)))
        steps.append(trust * np.angle(np.exp(1j * (angle[tuple(ahead)] - angle[tuple(here)]))))
    design = np.concatenate(rows)
    coefficients = np.zeros([_DEGREE + 1] * 3)
    normal = design.T @ design
    coefficients[tuple(orders)] = np.linalg.lstsq(normal, design.T @ np.concatenate(steps), 1e-8)[0]
    return apply_per_axis(coefficients, bases)


def smooth_offset(angle: np.ndarray, weight: np.ndarray, sigma: Sequence[float]) -> np.ndarray:
    """A smooth angle near the given one, where `weight`, zero on the outer layer, is positive.

    Blurring alone would flatten a steep or curved offset, most of all at the mask's edge, and
    the error would reach the field. So a polynomial is taken out first.
    """
    smooth = _trend(angle, weight)
    for _ in range(2):  # the second pass removes most of the first one's bias
        rest = angle - smooth
        smooth += np.arctan2(blur(weight * np.sin(rest), sigma), blur(weight * np.cos(rest), sigma))
    return smooth
