"""Smooth the phase offset at TE = 0, which the coils and the readout cause."""

from collections.abc import Sequence

import numpy as np

from qsmflow.compute.separable import apply_per_axis, blur

_DEGREE = 4
_EDGES_PER_AXIS = 12_000
_SAMPLES_PER_SLICE, _FEWEST_IN_A_SLICE = 4000, 100
_SMALLEST_KINK = 0.15  # rad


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


def _slice_steps(angle: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean step from each slice along the first axis to the next, and its variance."""
    steps, trust = np.diff(angle, axis=0), np.minimum(weight[1:], weight[:-1])
    sine, cosine, total = (
        np.sum(trust * v, (1, 2), float) for v in (np.sin(steps), np.cos(steps), 1)
    )
    voxels = total**2 / (np.sum(trust**2, (1, 2), float) + 1e-30)
    coherence = np.clip(np.hypot(sine, cosine) / (total + 1e-30), 1e-9, 1)
    variance = -2 * np.log(coherence) / np.maximum(voxels, 1)
    return np.arctan2(sine, cosine), np.where(voxels > _FEWEST_IN_A_SLICE, variance, np.inf)


def _offsets_of_slices(angle: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Each slice's own constant, if a 2-D scan has one; smoothing would turn it into stripes."""
    for axis in range(3):
        stacks = [np.moveaxis(volume, axis, 0) for volume in (angle, weight)]
        stride = 1 + int((stacks[0][0].size / _SAMPLES_PER_SLICE) ** 0.5)
        steps, variance = _slice_steps(*(stack[:, ::stride, ::stride] for stack in stacks))
        kinks = np.abs(np.angle(np.exp(1j * np.diff(steps, 2))))
        noise = np.sqrt(variance[:-2] + 4 * variance[1:-1] + variance[2:])
        if (kinks > _SMALLEST_KINK + 5 * noise).any():
            offsets = np.r_[0, np.cumsum(_slice_steps(*stacks)[0])].astype(np.float32)
            return np.moveaxis(offsets[:, None, None], 0, axis)
    return np.zeros((1, 1, 1), np.float32)


def smooth_offset(angle: np.ndarray, weight: np.ndarray, sigma: Sequence[float]) -> np.ndarray:
    """A smooth angle near the given one, where `weight`, zero on the outer layer, is positive.

    Blurring alone would flatten a steep or curved offset, most of all at the mask's edge, and
    the error would reach the field. So a polynomial is taken out first.
    """
    slices = _offsets_of_slices(angle, weight)
    smooth = _trend(angle - slices, weight) + slices
    for _ in range(2):  # the second pass removes most of the first one's bias
        rest = angle - smooth
        smooth += np.arctan2(blur(weight * np.sin(rest), sigma), blur(weight * np.cos(rest), sigma))
    return smooth
