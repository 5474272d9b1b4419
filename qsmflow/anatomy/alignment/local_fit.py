"""How well a scan predicts another image within small blocks, and the rigid transform that is best.

In each block, the other image is regressed on the scan's images. Each block has its own
coefficients, so neither the contrasts nor the bias fields need to be known.
"""

import numpy as np
import scipy

from qsmflow.spaces import spline
from qsmflow.spaces.transforms import Affine
from qsmflow.spaces.volume import Volume, apply_affine

# These are first guesses, which met every target on the scans that __init__.py names.
_SIDE = 6  # voxels
_BLUR = 0.5  # voxels
_LEAST_FILLING = 0.25  # the brain's share of a block that is used
_MOST_BLOCKS = 500  # spread evenly through the brain
_UNEXPLAINED = 0.1  # added to each block's unexplained share, so that no few blocks can dominate
_FLAT = (
    1e-3  # of the intensity; a block that varies less explains nothing, and has nothing to explain
)
# As variances, in voxels²: the blur of averaging over a voxel, and that of a cubic B-spline.
_VOXEL_BLUR, _SPLINE_BLUR = 1 / 12, 1 / 3
FINER_TARGET = 1.5  # the other image's voxels are this much smaller than the scan's, if they can be


def _in_blocks(values: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """From (images, z, y, x) to (images, blocks, voxels), with zeros beyond the far faces."""
    padded = np.pad(values, [(0, 0), *((0, n) for n in -np.array(values.shape[1:]) % sides)])
    split = np.column_stack([padded.shape[1:] // sides, sides]).ravel()
    blocks = padded.reshape(len(values), *split).transpose(0, 1, 3, 5, 2, 4, 6)
    return blocks.reshape(len(values), -1, sides.prod())


def _projection(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The part of each block (blocks, voxels) that its orthonormal basis (terms, ...) spans."""
    return np.einsum("tb,tbv->bv", np.einsum("tbv,bv->tb", basis, values), basis)


def _orthonormal(terms: np.ndarray) -> np.ndarray:
    """Gram-Schmidt within each block. A term that adds nothing there becomes zero."""
    basis = np.zeros(terms.shape)
    for n, term in enumerate(terms):
        new = term - _projection(term, basis[:n])
        length, whole = np.linalg.norm([new, term], axis=2, keepdims=True)
        np.divide(new, length, out=basis[n], where=length > _FLAT * whole)
    return basis


class LocalFit:
    """The blocks of a scan's brain at voxels of about `step` mm, and a target that is as blurred.

    Transforms take the scan's world to the target's.
    """

    def __init__(self, scan: Volume, brain: Volume, target: Volume, step: float) -> None:
        scan, inside = scan.coarsened(step), brain.coarsened(step).values > 0.5
        self.step = step = max(step, float(np.cbrt(scan.spacing.prod())))
        sides = np.maximum(np.rint(_SIDE * step / scan.spacing), 1).astype(int)
        used = _in_blocks(inside[None], sides)[0]
        filling = used.mean(1)
        kept = np.flatnonzero(filling >= _LEAST_FILLING * filling.max())
        kept = kept[np.linspace(0, len(kept) - 1, min(len(kept), _MOST_BLOCKS)).astype(int)]
        self._used = used = used[kept]
        self.weights = used.sum(1) / used.sum()

        indices = _in_blocks(np.indices(scan.shape, np.float32), sides)[:, kept]
        points = apply_affine(scan.affine, indices[:, used])
        self._centre = points.mean(1)
        self._offsets = np.ascontiguousarray(points - self._centre[:, None], np.float32)
        self._lever = step + float(np.sqrt(2 * np.mean(self._offsets**2)))
        # A bias field adds a slope to each block, which must not count as a likeness.
        images = _in_blocks(scan.blurred(_BLUR * step).values, sides)[:, kept]
        basis = _orthonormal(np.concatenate([[used], indices, images], dtype=float) * used)
        self._trends, self._images = np.split(basis, [4])

        target = target.coarsened(step / FINER_TARGET)
        wanted = (_VOXEL_BLUR + _BLUR**2) * (step / target.spacing) ** 2
        blur = np.sqrt(np.maximum(wanted - _VOXEL_BLUR - _SPLINE_BLUR, 0))
        scaled = target.values / (np.abs(target.values).mean() or 1)
        self._spline = spline.coefficients(scaled, blur.tolist())
        self._to_indices = np.linalg.inv(target.affine)

    def _regressed(self, transform: Affine) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each block's R², its derivative by each sample, and the target's slopes at the samples."""
        matrix = (self._to_indices @ transform.matrix)[:3]
        matrix[:, 3] += matrix[:, :3] @ self._centre
        sampled = spline.sample(self._spline, matrix, self._offsets)
        values, seen = np.zeros(self._used.shape), self._used.copy()
        seen[self._used] = in_view = np.isfinite(sampled[0])
        values[seen] = sampled[0, in_view]
        mean = values.sum(1) / np.maximum(seen.sum(1), 1)
        values = (values - mean[:, None]) * seen
        detail = values - _projection(values, self._trends)
        predicted = _projection(values, self._images)
        power = (detail**2).sum(1) + _FLAT**2 * (1 + mean**2) * self._used.sum(1)
        shares = (predicted**2).sum(1) / power
        return (
            shares,
            (predicted - shares[:, None] * detail) * seen * (2 / power)[:, None],
            sampled[1:],
        )

    def explained(self, transform: Affine) -> np.ndarray:
        """In each block, the share of the target's variance that the scan explains."""
        return self._regressed(transform)[0]

    def correlation(self, transform: Affine) -> float:
        """The blocks' root mean square correlation, from 0 to 1."""
        return float(np.sqrt((self.weights * self.explained(transform)).sum()))

    def refined(self, start: Affine) -> Affine:
        """The nearest rigid transform at which the blocks share the most information."""
        pivot = start(self._centre[:, None])[:, 0]
        units = self.step * np.repeat([1 / self._lever, 1], 3)

        def moved(x: np.ndarray) -> Affine:
            return Affine(Affine.rigid(pivot, *np.split(x * units, 2)).matrix @ start.matrix)

        def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
            transform = moved(x)
            shares, pull, slopes = self._regressed(transform)
            left = 1 + _UNEXPLAINED - shares
            force = slopes * (pull * (self.weights / left)[:, None])[self._used]
            to_world = self._to_indices[:3, :3].T
            moments = to_world @ np.einsum("in,jn->ij", force, self._offsets) @ transform.linear.T
            torque = (moments - moments.T)[[2, 0, 1], [1, 2, 0]]
            gradient = np.r_[torque, to_world @ force.sum(1)]
            return float((self.weights * np.log(left)).sum()), -gradient * units

        options = {"maxfun": 30, "gtol": 5e-4, "ftol": 1e-6}
        best = scipy.optimize.minimize(
            cost, np.zeros(6), jac=True, method="L-BFGS-B", options=options
        )
        return moved(best.x)
