"""Carry an image onto another grid through a transform, with one interpolation however long its chain.

Each function takes the image, the transform from the new grid's points to the image's, and the new
grid. Directions and tensors are along the world's axes.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby

import numpy as np
import scipy

from qsmflow.compute.threads import parallel_map
from qsmflow.spaces import spline
from qsmflow.spaces.transforms import Chain, Transform
from qsmflow.spaces.volume import Lattice, Volume, apply_affine, spacing_of, voxel_centres

_POINTS_AT_ONCE = 2**19
_CORNERS = np.array(list(np.ndindex(2, 2, 2))).T * 2 - 1
_VOTING_REACH = 0.3  # voxels from the centre to the other eight points that vote for a label
_ROWS, _COLUMNS = np.triu_indices(3)  # of the entries xx, xy, xz, yy, yz, zz
_ENTRIES = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


def _chunks(onto: Lattice, where: np.ndarray | None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Flat indices of a grid's voxels, or of those in `where`, and their points in the world."""
    voxels = np.flatnonzero(np.ones(onto.shape, bool) if where is None else where)
    for start in range(0, len(voxels), _POINTS_AT_ONCE):
        flat = voxels[start : start + _POINTS_AT_ONCE]
        yield flat, apply_affine(onto.affine, np.array(np.unravel_index(flat, onto.shape)))


def interpolate(image: Volume, transform: Transform, onto: Lattice, *, order: int) -> np.ndarray:
    """The nearest voxel's value for `order` 0, or the linear mean for 1. Beyond the image is zero."""
    deformations, affine = transform.split()
    if not deformations:
        matrix = np.linalg.inv(image.affine) @ affine.matrix @ onto.affine
        return scipy.ndimage.affine_transform(
            image.values, matrix[:3], output_shape=onto.shape, order=order, mode="grid-constant"
        )
    result = np.zeros(onto.shape, image.values.dtype)
    for flat, points in _chunks(onto, None):
        result.flat[flat] = scipy.ndimage.map_coordinates(
            image.values, image.indices(transform(points)), order=order, mode="grid-constant"
        )
    return result


def resample_mask(mask: Volume, transform: Transform, onto: Lattice) -> np.ndarray:
    """The voxels where the mask, interpolated linearly, is over a half."""
    share = mask.with_values((mask.values > 0).astype(np.float32))
    return interpolate(share, transform, onto, order=1) > 0.5


def resample_map(
    image: Volume, transform: Transform, onto: Lattice, *, mask: np.ndarray | None = None
) -> np.ndarray:
    """Interpolate a map, or a stack of maps, linearly.

    What is outside `mask`, which is on the image's grid, has no part, and the result is zero there.
    """
    mask = np.ones(image.shape, bool) if mask is None else np.ascontiguousarray(mask, bool)
    image = image.with_values(np.where(mask, image.values, 0).astype(np.float32))
    inside, weight = image.with_values(mask), image.with_values(mask.view(np.uint8))
    result = np.zeros((*image.values.shape[:-3], np.prod(onto.shape)), np.float32)
    for flat, points in _chunks(onto, None):
        sources = transform(points)
        valid = inside.nearest(sources)
        result[..., flat[valid]] = image.at(sources[:, valid]) / weight.at(sources[:, valid])
    return result.reshape(*image.values.shape[:-3], *onto.shape)


def resample_labels(
    labels: Volume, transform: Transform, onto: Lattice, *, where: np.ndarray | None = None
) -> np.ndarray:
    """Give each voxel, or each one in `where`, the label with the largest share of nine points in it."""
    labels = labels.with_values(np.ascontiguousarray(labels.values))
    reach = _VOTING_REACH * np.maximum(1, labels.spacing.min() / spacing_of(onto.affine))
    offsets = transform.linear @ onto.affine[:3, :3] @ (_CORNERS * reach[:, None])
    result = np.zeros(np.prod(onto.shape), labels.values.dtype)
    for flat, points in _chunks(onto, where):
        sources = transform(points)
        votes = np.array([labels.nearest(sources + o[:, None]) for o in (np.zeros(3), *offsets.T)])
        result[flat] = votes[0]
        disputed = (votes != votes[0]).any(0)
        votes = votes[:, disputed]
        winner = (votes[:, None] == votes).sum(0).argmax(0)  # the centre wins a tie
        result[flat[disputed]] = votes[winner, np.arange(len(winner))]
    return result.reshape(onto.shape)


def _turned_eigensystems(
    tensors: np.ndarray, transform: Transform, onto: Lattice
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Flat indices of resampled tensors, their falling eigenvalues, and their turned eigenvectors.

    The first eigenvector follows the tissue, and the second stays in the plane that the tissue takes
    the two to. This is the preservation of principal direction of Alexander et al. (2001).
    """
    for flat, points in _chunks(onto, tensors.any(0) & np.isfinite(tensors).all(0)):
        values, vectors = np.linalg.eigh(tensors.reshape(6, -1)[:, flat].T[:, _ENTRIES])
        jacobians = transform.jacobians(points, onto.affine[:3, :3])
        yield flat, values[:, ::-1], np.linalg.qr(np.linalg.solve(jacobians, vectors[..., ::-1]))[0]


def resample_tensors(
    tensors: Volume, transform: Transform, onto: Lattice, *, mask: np.ndarray | None = None
) -> np.ndarray:
    """Tensors (6, ...), ordered xx, xy, xz, yy, yz, zz, interpolated as maps are and then turned."""
    result = resample_map(tensors, transform, onto, mask=mask)
    for flat, values, vectors in _turned_eigensystems(result, transform, onto):
        turned = (vectors * values[:, None]) @ vectors.mT
        result.reshape(6, -1)[:, flat] = turned[:, _ROWS, _COLUMNS].T
    return result


def resample_directions(
    directions: Volume, transform: Transform, onto: Lattice, *, mask: np.ndarray | None = None
) -> np.ndarray:
    """Unit vectors (3, ...) whose signs mean nothing, as a fibre's, turned with the tissue."""
    # Opposite vectors would cancel, and their outer products do not.
    products = directions.with_values(directions.values[_ROWS] * directions.values[_COLUMNS])
    tensors = resample_map(products, transform, onto, mask=mask)
    result = np.zeros((3, *onto.shape), np.float32)
    for flat, _, vectors in _turned_eigensystems(tensors, transform, onto):
        result.reshape(3, -1)[:, flat] = vectors[..., 0].T
    return result


def resample_series(
    series: Volume,
    transforms: Sequence[Transform],
    onto: Lattice,
    directions: np.ndarray,
    *,
    jacobian: np.ndarray | None = None,
    out: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Interpolate each volume through its own transform, by cubic splines.

    A distortion that spreads the signal also dims it, so the result is multiplied by the Jacobian
    determinant; a `jacobian` on the new grid stands in for that of the steps that are not affine.
    What comes from out of view, or in good part from NaN, is NaN. `out` may be the series' own
    array. Returns the volumes, and the b-vectors (volumes, 3) as the tissue saw them.
    """
    signal = np.empty((len(transforms), *onto.shape), np.float32) if out is None else out
    splits, to_indices = [t.split() for t in transforms], np.linalg.inv(series.affine)

    def carry(points: np.ndarray | None, scale: np.ndarray | float, n: int) -> None:
        affine = splits[n][1]
        matrix = to_indices @ affine.matrix @ (onto.affine if points is None else np.eye(4))
        values = spline.realigned(series.values[n], matrix[:3], points)
        signal[n] = values * scale * abs(np.linalg.det(affine.linear))

    # Volumes that differ only in their last affine steps share the costly part of their chains.
    for deformations, volumes in groupby(range(len(splits)), lambda n: splits[n][0]):
        if not deformations and onto.shape == series.shape:
            parallel_map(partial(carry, None, 1.0), list(volumes))
            continue
        shared, centres = Chain(deformations), voxel_centres(*onto)
        points = shared(centres).astype(np.float32).reshape(3, *onto.shape)
        if (scale := jacobian) is None:
            # Where a field folds the image over, no signal can be put back.
            scale = np.maximum(np.linalg.det(shared.jacobians(centres, onto.affine[:3, :3])), 0)
        parallel_map(partial(carry, points, scale.reshape(onto.shape)), list(volumes))
    return signal, np.einsum("nij,ni->nj", [t.rotation for t in transforms], directions)
