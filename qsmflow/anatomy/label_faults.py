"""Faults that labels show by themselves: blended values, swapped sides and misplaced nuclei."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from qsmflow.anatomy.atlas.nuclei import MNI_CENTRE, MNI_SPREADS, distance_from_axis, side_named
from qsmflow.spaces.volume import Volume, apply_affine
from qsmflow.variational.noise import subsample

# Real aseg, AAL and CIT168 labels have 0, also in voxels of 5 mm. Interpolated, they have over 0.6.
_LEAST_BLENDED_SHARE = 0.1
_FEWEST_BLENDED_VALUES = 5  # three or four tissues may well lie in the order of their numbers
# A brain's spread along each axis, as a share of the MNI template's. Five real adults have 0.85 to
# 1.01, and differ between their axes by up to 11%. A newborn has about 0.65, and a macaque 0.4.
_LEAST_HUMAN_SCALE, _MOST_UNEQUAL_SCALES = 0.55, 0.2
# In mm from a nucleus's axis. The labels of those five lie within 9, and a hippocampus lies 40 from
# the caudate and the dentate nucleus. The margin allows for a tilted head.
_FARTHEST_NUCLEUS = 25.0


def _blended_share(labels: np.ndarray) -> float:
    """For each border, how many voxels have a value between their neighbours', beyond chance.

    Interpolating labels as if they were intensities leaves such a voxel at nearly every border. A
    thin structure lies between its neighbours' values no more often than beyond them.
    """
    shares = [0.0]
    for axis in range(3):
        lines = np.moveaxis(labels, axis, 0)[:, ::2, ::2]
        steps = np.diff(lines, axis=0)
        # No whole number lies between two that follow each other.
        steps[np.abs(steps) < 2] = 0
        turns = np.sign(steps[:-1]) * np.sign(steps[1:])
        if len(np.unique(lines[1:-1][turns > 0])) >= _FEWEST_BLENDED_VALUES:
            shares.append(float(turns.sum() / (np.count_nonzero(steps) - np.count_nonzero(turns))))
    return max(shares)


def is_interpolated(labels: np.ndarray) -> bool:
    """Whether labels, on their own grid, were resampled linearly or by splines and then rounded."""
    return _blended_share(labels) > _LEAST_BLENDED_SHARE


def _points(volume: Volume) -> tuple[np.ndarray, np.ndarray]:
    """The values that are not 0, and their places in the world."""
    where = np.nonzero(volume.values)
    return volume.values[where], apply_affine(volume.affine, np.array(where))


def swapped_pairs(labels: Volume, names: Mapping[int, str]) -> tuple[int, int]:
    """How many structures have their left label to the right of their right one, and of how many."""
    values, points = _points(labels)
    counts, sums = np.bincount(values), np.bincount(values, points[0])
    sides: dict[str, dict[str, float]] = defaultdict(dict)
    for label in np.flatnonzero(counts).tolist():
        side, structure = side_named(names.get(label, ""))
        sides[structure][side] = sums[label] / counts[label]
    swapped = [x["l"] > x["r"] for x in sides.values() if x.keys() >= {"l", "r"}]
    return int(sum(swapped)), len(swapped)


def misplaced_nuclei(
    labels: Volume, nuclei: Mapping[str, Sequence[int]], brain: np.ndarray
) -> set[int]:
    """Those labels of each whole nucleus that lie far from where it does.

    Nothing is judged unless `brain` has the size and proportions of a whole human brain.
    """
    inside = np.unravel_index(subsample(np.flatnonzero(brain), 50_000), brain.shape)
    outline = apply_affine(labels.affine, np.array(inside))
    scales = outline.std(1) / MNI_SPREADS
    if scales.min() < max(_LEAST_HUMAN_SCALE, (1 - _MOST_UNEQUAL_SCALES) * scales.max()):
        return set()
    values, points = _points(labels)
    points = (points - outline.mean(1)[:, None]) / scales[:, None] + np.c_[list(MNI_CENTRE)]
    return {
        label
        for row, parts in nuclei.items()
        for label in parts
        if np.median(distance_from_axis(row.removeprefix("whole "), points[:, values == label]))
        > _FARTHEST_NUCLEUS
    }
