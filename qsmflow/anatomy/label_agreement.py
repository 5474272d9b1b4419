"""Whether labels lie where a scan shows their borders.

Across the border between two structures, an image changes the same way all along it. That needs no
knowledge of what the labels mean, so it serves a few nuclei as well as a whole head. The labels are
moved about, and they do not fit if the images agree with them far better somewhere else.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from qsmflow.variational.noise import subsample

# Only the agreements have a recorded origin. test_label_agreement.py checks the rest on shifted
# labels, and on an atlas of a real cortex.
_PAIRS, _FEWEST_PAIRS = 1500, 100  # of points on both sides of a border
_SAMPLED_VOXELS = 400_000
# Lengths are in mm for a brain of this width, and scale with it.
_ADULT_WIDTH = 170.0
_BORDER_DISTANCE = 2.0  # from a border to where the images are read
_SEARCH_STEP, _SEARCH_RADIUS = 5.0, 24.0  # of the shifts that are tried
_TOLERANCE = 4.0  # what EPI's distortion and a sound registration leave
_BETTER_FACTOR = 1.5  # times the given labels' agreement, for another place to be named
# From the first agreement on, no wide search is made. Another place must exceed chance by the
# second, and labels within the third of chance are unrelated. Labels of tissues have 0.3 or more,
# an atlas of the cortex 0.07, and another head's 0.01.
_GOOD_AGREEMENT, _CLEAR_MARGIN, _UNRELATED_MARGIN = 0.15, 0.045, 0.02
_SMALLEST_SHARE = 0.002  # of the brain; less may be regions drawn inside structures
# A shift within the tolerance is named if it is this long, reaches this agreement, and passes the
# factor and the margin above. On two real scans and three real sets of labels, sound labels gained
# a factor of 1.28 at most. Only single nuclei on a T1w gained more, at agreements below 0.1.
_SMALLEST_SHIFT, _LEAST_SHIFTED_AGREEMENT = 2.0, 0.1


@dataclass(frozen=True)
class LabelFit:
    """Agreement with the images from 0 to 1, as given and at the best place.

    `displacement` is how far the borders lie from that place in mm, if it is far better, or else 0.
    `shift` is their mean movement to there, in mm along the array's axes.
    """

    agreement: float
    best: float
    displacement: float = 0.0
    is_unrelated: bool = False
    shift: tuple[float, ...] = (0.0, 0.0, 0.0)


def _borders(
    labels: np.ndarray, spacing: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Points (2, n, 3) in mm on both sides of borders, sorted by a number for each pair of labels."""
    step = int(np.ceil((labels.size / _SAMPLED_VOXELS) ** (1 / 2)))
    points, names = [], []
    for axis, h in enumerate(spacing):
        strides, gap = np.where(np.arange(3) == axis, 1, step), max(1, round(2 * reach / h))
        lines = np.moveaxis(labels[tuple(slice(None, None, s) for s in strides)], axis, 0)
        first, *others = np.nonzero(lines[:-gap] != lines[gap:])
        sides = np.stack([lines[(first, *others)], lines[(first + gap, *others)]]).astype(np.int64)
        start = np.insert(np.column_stack(others), axis, first, 1) * strides * spacing
        pair = np.stack([start, start + gap * h * np.eye(3)[axis]])
        points.append(np.where((sides[0] < sides[1])[:, None], pair, pair[::-1]))
        names.append((sides.min(0) << 32) + sides.max(0))
    pairs, name = np.concatenate(points, 1), np.concatenate(names)
    _, border, lengths = np.unique(name, return_inverse=True, return_counts=True)
    # Short borders count for more than their length, as the outline says little of the nuclei.
    sort_keys = np.random.default_rng(0).exponential(size=len(name)) * np.sqrt(lengths[border])
    chosen = np.argsort(sort_keys)[:_PAIRS]
    chosen = chosen[np.argsort(name[chosen])]
    return pairs[:, chosen].astype(np.float32), name[chosen]


class _Agreement:
    def __init__(
        self,
        images: Sequence[np.ndarray],
        brain: np.ndarray,
        spacing: np.ndarray,
        border: np.ndarray,
    ) -> None:
        self._spacing, self._shape = spacing.astype(np.float32), brain.shape
        self._images = [np.ascontiguousarray(image).ravel() for image in images]
        voxels = subsample(np.flatnonzero(brain), 20_000)
        spreads = [np.ptp(np.percentile(image[voxels], [10, 90])) for image in self._images]
        self._scales = [np.float32(spread / 2 or 1) for spread in spreads]
        _, self._starts, self._counts = np.unique(border, return_index=True, return_counts=True)

    def of(self, points: np.ndarray, *, interpolated: bool = False) -> np.ndarray:
        """For each of some placements (..., 2, n, 3): the mean squared step at a border."""
        flat, inside = np.zeros(points.shape[:-1], np.int32), np.ones(points.shape[:-1], bool)
        indices = np.moveaxis(points / self._spacing, -1, 0)
        for index, length in zip(np.rint(indices).astype(np.int32), self._shape, strict=True):
            inside &= (index >= 0) & (index < length)
            flat = flat * length + index.clip(0, length - 1)
        both_inside, total = inside.all(-2), np.zeros(points.shape[:-3])
        for image, scale in zip(self._images, self._scales, strict=True):
            values = (
                scipy.ndimage.map_coordinates(
                    image.reshape(self._shape), indices, np.float32, order=1, mode="nearest"
                )
                if interpolated
                else image[flat]
            )
            steps = np.tanh((values[..., 0, :] - values[..., 1, :]) / scale) * both_inside
            # Without each step's product with itself, the sum is 0 on average for unrelated labels.
            sums, squares = (np.add.reduceat(s, self._starts, -1) for s in (steps, steps**2))
            products = sums**2 - squares
            total += (products / (self._counts - 1).clip(1)).sum(-1)
        return total / (self._counts.sum() * len(self._images))


def _perturbed(points: np.ndarray, length: float, may_resize: bool) -> np.ndarray:
    """The points after small shifts, turns and changes of size, each of about that length."""
    offsets = points - points.mean((0, 1))
    angle = min(length / np.sqrt((offsets**2).sum(-1).mean()), 0.15)
    moved = [points + angle * offsets, points - angle * offsets] if may_resize else []
    for axis in np.vstack([np.eye(3), -np.eye(3)]):
        cross = np.cross(axis, np.eye(3))
        turn = np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross
        moved += [points + length * axis, points + offsets @ turn]
    return np.array(moved, np.float32)


def _local_search(
    agreement: _Agreement, points: np.ndarray, step: float, may_resize: bool
) -> tuple[float, np.ndarray]:
    best = float(agreement.of(points))
    for length in (step, step / 2):
        for _ in range(6):
            scores = agreement.of(moved := _perturbed(points, length, may_resize))
            if scores.max() < 1.02 * best:
                break
            best, points = float(scores.max()), moved[scores.argmax()]
    return best, points


def _global_search(
    agreement: _Agreement, points: np.ndarray, unit: float, may_resize: bool
) -> tuple[float, np.ndarray, float]:
    """The best agreement over a wide range of shifts, its place, and what chance gives."""
    count = int(_SEARCH_RADIUS / _SEARCH_STEP)
    shifts = _SEARCH_STEP * (np.indices((2 * count + 1,) * 3).reshape(3, -1).T - count)
    shifts = (unit * shifts[np.linalg.norm(shifts, axis=1) <= _SEARCH_RADIUS]).astype(np.float32)
    parts = np.array_split(shifts[:, None, None], 16)
    scores = np.concatenate([agreement.of(points + part) for part in parts])
    best, place = _local_search(
        agreement, points + shifts[scores.argmax()], _TOLERANCE * unit, may_resize
    )
    return best, place, float(np.percentile(scores, 75))


def _small_shift(agreement: _Agreement, points: np.ndarray, unit: float) -> LabelFit:
    """The nearest best place by a shift alone, to a fraction of a voxel."""
    ways, shift = np.vstack([np.eye(3), -np.eye(3)]), np.zeros(3)
    given = best = float(agreement.of(points, interpolated=True))
    for length in unit * np.array([2, 1, 0.5]):
        for _ in range(5):
            shifts = shift + length * ways
            scores = agreement.of(points + shifts[:, None, None], interpolated=True)
            if scores.max() <= best:
                break
            best, shift = float(scores.max()), shifts[scores.argmax()]
    return LabelFit(given, best, float(np.linalg.norm(shift)), shift=tuple(shift.tolist()))


def label_fit(
    labels: np.ndarray,
    images: Sequence[np.ndarray],
    brain: np.ndarray,
    voxel_size: Sequence[float],
    *,
    is_outline: bool = False,
) -> LabelFit | None:
    """How well labels fit images of any contrast on their grid. None if they are too small.

    An outline, such as a brain mask, may be tight or wide on purpose, and needs less precision.
    """
    may_resize = not is_outline
    spacing = np.array(voxel_size)
    extents = [np.count_nonzero(brain.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
    unit = float(np.multiply(extents, spacing).max()) / _ADULT_WIDTH
    points, border = _borders(labels, spacing, _BORDER_DISTANCE * unit)
    if len(border) < _FEWEST_PAIRS or np.count_nonzero(labels) < _SMALLEST_SHARE * brain.sum():
        return None
    agreement = _Agreement(images, brain, spacing, border)
    given = float(agreement.of(points))
    (best, moved), chance = _local_search(agreement, points, _TOLERANCE * unit, may_resize), 0.0
    if given < _GOOD_AGREEMENT:
        distant, place, chance = _global_search(agreement, points, unit, may_resize)
        best, moved = (distant, place) if distant > best else (best, moved)
    distance = float(np.sqrt(((moved - points) ** 2).sum(-1).mean()))
    is_far = distance > max(_TOLERANCE * unit, 1.1 * np.median(spacing))
    if is_far and best > max(_BETTER_FACTOR * given, chance + _CLEAR_MARGIN):
        movement = moved - points + _small_shift(agreement, moved, unit).shift
        distance = float(np.sqrt((movement**2).sum(-1).mean()))
        return LabelFit(given, best, distance, shift=tuple(movement.mean((0, 1)).tolist()))
    if not is_outline:
        near = _small_shift(agreement, points, unit)
        clear = max(
            _BETTER_FACTOR * near.agreement,
            near.agreement + _CLEAR_MARGIN,
            _LEAST_SHIFTED_AGREEMENT,
        )
        is_long = (
            near.displacement >= _SMALLEST_SHIFT * unit and max(np.abs(near.shift) / spacing) > 0.5
        )
        if is_long and near.best > clear:
            return near
    return LabelFit(given, best, is_unrelated=given < chance + _UNRELATED_MARGIN)
