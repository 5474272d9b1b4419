"""Align the mean images of two shells, whose contrasts differ.

Fluid is bright in one and dark in the other, and grey matter is bright in both. So the measure is
the squared correlation of their fine detail within small blocks, which takes either sign. Their
outlines would mislead, as the fluid around the brain shows only without weighting.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from qsmflow.dti.motion.poses import Poses
from qsmflow.spaces import spline

# The side of a block, the scale of the detail, and the blurs from coarse to fine, in mm of an
# adult's head. With these, four real scans that lay still come out within 0.3 mm; without the
# removal of coarse structure, they are 3 mm off.
_BLOCK, _DETAIL, _BLURS = 12.0, 2.0, (5.0, 2.5, 0.0)
_RADIUS = 50.0  # mm; it gives angles the scale of shifts
_LEAST_IMPROVEMENT = 0.01  # of the squared correlation; noise alone gains less
_ABOVE_CHANCE = 1.5  # times the squared correlation that an unrelated image reaches
_PRIOR_WEIGHT = 1e-4  # per mm², for what the images leave open


class _Correlation:
    def __init__(self, images: Any, points: np.ndarray, pose: Poses, size: float, blur: float):
        h, self._points, self._pose, self._places = (
            pose.voxel_size,
            points,
            pose,
            pose.places(points),
        )
        cells = (self._places // np.maximum(size * _BLOCK, 3 * h[:, None])).astype(int)
        cells -= cells.min(1, keepdims=True)
        self._block = np.ravel_multi_index(tuple(cells), tuple(cells.max(1) + 1))
        self._counts = self._summed(np.ones(len(self._block)))
        self.units = size * np.repeat([1, 1 / (size * _RADIUS)], 3)
        narrow = size * blur / h
        wide = narrow + np.maximum(size * _DETAIL / h, 0.6)
        fixed, self._moving = (
            spline.coefficients(image, narrow) - spline.coefficients(image, wide)
            for image in images
        )
        self._fixed = self._centred(spline.sample(fixed, np.eye(3, 4), points)[0])
        self._power = self._power_of(self._fixed)

    def _summed(self, values: np.ndarray) -> np.ndarray:
        """For each point, the sum over its block."""
        return np.bincount(self._block, values)[self._block]

    def _centred(self, values: np.ndarray) -> np.ndarray:
        values = np.nan_to_num(values)
        return values - self._summed(values) / self._counts

    def _power_of(self, values: np.ndarray) -> np.ndarray:
        power = self._summed(values**2)
        return power + 1e-4 * power.mean() + 1e-30

    def cost(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost and its gradient, for the rigid terms `x` in `units`."""
        pose = replace(self._pose, terms=np.r_[x * self.units, 0, 0, 0][None])
        sampled = spline.sample(self._moving, pose.matrices[0], self._points)
        moving = self._centred(sampled[0])
        shared, power = self._summed(self._fixed * moving), self._power_of(moving)
        pull = (
            2
            * self._counts
            * shared
            / (self._power * power)
            * (self._fixed - shared / power * moving)
        )
        force = np.where(np.isnan(sampled[0]), 0, sampled[1:]) * pull / pose.voxel_size[:, None]
        gradient = np.r_[force.sum(1), np.cross(self._places, force, axis=0).sum(1)]
        return (
            _PRIOR_WEIGHT * x @ x - np.mean(shared**2 / (self._power * power)),
            2 * _PRIOR_WEIGHT * x - gradient * self.units / len(pull),
        )

    def descend(self, x: np.ndarray) -> np.ndarray:
        options = {"maxfun": 40, "gtol": 2e-4, "ftol": 1e-5}
        return scipy.optimize.minimize(self.cost, x, jac=True, method="L-BFGS-B", options=options).x


def align_means(
    fixed: np.ndarray, moving: np.ndarray, points: np.ndarray, start: Poses, size: float
) -> np.ndarray:
    """The six rigid terms that take `points` of `fixed` to `moving`; zeros if they gain nothing.

    `start` has one pose, and `size` is the head's over an adult's.
    """
    coarse, middle, fine = (_Correlation((fixed, moving), points, start, size, b) for b in _BLURS)
    guess = start.terms[0, :6] / fine.units
    # The widest blur reaches farthest, but can also lead astray.
    candidates = [fine.descend(middle.descend(x)) for x in (guess, coarse.descend(guess))]
    best = min(candidates, key=lambda x: fine.cost(x)[0])
    # What an unrelated image reaches, so that two images of noise are not aligned.
    unrelated = np.roll(moving, np.array(moving.shape) // 3, (0, 1, 2))
    chance = _Correlation((fixed, unrelated), points, start, size, 0)
    if fine.cost(best)[0] > _ABOVE_CHANCE * chance.cost(chance.descend(0 * guess))[0]:
        return 0 * best
    return best * fine.units * (fine.cost(best)[0] < fine.cost(0 * best)[0] - _LEAST_IMPROVEMENT)


def likeness(
    images: tuple[np.ndarray, np.ndarray],
    points: np.ndarray,
    part: np.ndarray,
    pose: Poses,
    size: float,
) -> float:
    """The squared correlation of two images' detail in a `part` of the `points` that align them."""
    whole, within = (
        _Correlation(images, p, pose, size, 0) for p in (points, points.compress(part, 1))
    )
    return -within.cost(whole.descend(np.zeros(6)))[0]
