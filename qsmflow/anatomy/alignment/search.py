"""Where a brain may lie in another image of any contrast, wherever the headers put it.

Two contrasts share the directions of their edges, though not their signs or heights. The agreement
of those directions is a sum of correlations, so FFTs give it for every shift at once.
"""

import itertools

import numpy as np
import scipy

from qsmflow.compute import fft
from qsmflow.spaces.transforms import Affine
from qsmflow.spaces.volume import Volume, apply_affine, lattice_around, voxel_centres

# These were chosen on the scans that __init__.py names, where the right place then scores at least
# 1.4 times as much as any that is 25 mm off. With the brain's outline, or without the removal of
# coarse structure, a scan with a strong bias field is drawn to the T1w's scalp.
_VOXEL = 6.0  # mm in an adult
_DETAIL, _SURROUNDINGS = (0.4, 1.3), 2.0  # σ of Gaussians, in those voxels
_INSIDE = 0.7  # the brain's least share of a voxel that is used
_FLAT = 0.01  # of the intensity; weaker detail is not raised to full strength
_FAINT_EDGE = 0.3  # of the local strength of detail, per voxel
_TURN, _WIDEST_TURN = 15.0, 30.0  # degrees; every scan is found from 35°, and most from 45°
_MOST_VOXELS = 64  # along an axis; it bounds the time for a small brain in a wide view


def _edges(image: Volume, where: np.ndarray, step: float) -> np.ndarray:
    """Vectors (3, z, y, x) across the fine edges within `where`, in world axes and about 1 long."""

    def mean(values: np.ndarray, width: float) -> np.ndarray:
        both = image.with_values(np.stack([values * where, where]))
        total, weight = both.blurred(width * step).values
        return total / (weight + 1e-6)

    values = image.values / (np.abs(image.values).mean() or 1)
    detail = mean(values, _DETAIL[0]) - mean(values, _DETAIL[1])
    flat = _FLAT * (mean(np.abs(values), _SURROUNDINGS) + 1)
    detail *= where / np.sqrt(mean(detail**2, _SURROUNDINGS) + flat**2)
    per_voxel = [scipy.ndimage.correlate1d(detail, [-0.5, 0, 0.5], axis) for axis in range(3)]
    slopes = np.einsum("ji,j...->i...", step * np.linalg.inv(image.affine[:3, :3]), per_voxel)
    return slopes / np.sqrt((slopes**2).sum(0) + _FAINT_EDGE**2)


def _orientations(edges: np.ndarray) -> np.ndarray:
    """Five terms whose dot product is 2 cos² − 2/3 of the angle between two edges: 0 by chance."""
    x, y, z = edges
    terms = [2 * x * y, 2 * x * z, 2 * y * z, x * x - y * y, (2 * z * z - x * x - y * y) / 3**0.5]
    return np.array(terms, np.float32)


def _turns() -> np.ndarray:
    """Rotation matrices whose rotation vectors fill a ball."""
    angles = np.arange(-_WIDEST_TURN, _WIDEST_TURN + 1, _TURN)
    vectors = np.array(list(itertools.product(angles, repeat=3)))
    vectors = vectors[np.linalg.norm(vectors, axis=1) <= _WIDEST_TURN]
    return scipy.spatial.transform.Rotation.from_rotvec(vectors, degrees=True).as_matrix()


def likely_transforms(scan: Volume, brain: Volume, target: Volume, size: float) -> list[Affine]:
    """For each of a set of rotations, the rigid transform with the best shift. The best are first.

    `scan` has one or more images, and `size` is its brain's over an adult's.
    """
    step = max(_VOXEL * size, (target.spacing * target.shape).max() / _MOST_VOXELS)
    scan, target = scan.coarsened(step), target.coarsened(step)
    inside = brain.coarsened(step).values > _INSIDE
    if not inside.any():
        return []
    points = apply_affine(scan.affine, np.argwhere(inside).T)
    centre = points.mean(1)
    edges = np.stack([_edges(scan.with_values(v), inside, step)[:, inside] for v in scan.values], 1)

    least, affine = lattice_around(voxel_centres(*target.lattice), step, margin=2 * step)
    shape = [scipy.fft.next_fast_len(length, real=True) for length in least]
    nodes = voxel_centres(shape, affine)
    wanted = target.with_values(_edges(target, np.ones(target.shape, bool), step))
    terms = _orientations(wanted.at(nodes) * target.contains(nodes))
    spectra = [fft.forward(term.reshape(shape)) for term in terms]

    def best_shift(turn: np.ndarray) -> tuple[float, Affine]:
        # The brain's centre goes to the first node, and so the correlation's index is its place.
        turned = Affine.about(np.zeros(3), np.linalg.solve(affine[:3, :3], turn), np.zeros(3))
        indices = np.rint(turned(points - centre[:, None])).astype(int)
        flat = np.ravel_multi_index(tuple(indices), shape, mode="wrap")
        product = np.zeros_like(spectra[0])
        own = _orientations(np.einsum("ij,j...->i...", turn, edges)).sum(1)
        for term, spectrum in zip(own, spectra, strict=True):
            placed = np.bincount(flat, term, nodes.shape[1]).astype(np.float32)
            product += spectrum * fft.forward(placed.reshape(shape)).conj()
        agreement = fft.inverse(product, shape)
        return agreement.max(), Affine.about(centre, turn, nodes[:, agreement.argmax()] - centre)

    return [found for _, found in sorted(map(best_shift, _turns()), key=lambda pair: -pair[0])]
