"""Where each volume saw the head."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from qsmflow.spaces.transforms import Affine, AffineDistortion, Transform

TRANSLATION, ROTATION, EDDY = slice(0, 3), slice(3, 6), slice(6, 9)


@dataclass(eq=False)
class Poses:
    """A point x of the reference, in mm from `centre`, lies in a volume at y = R x + t.

    Eddy currents then move it by e·y along `phase_axis`. Each row of `terms` has t in mm, the
    rotation vector of R in radians, and e, all along the axes of the arrays.
    """

    terms: np.ndarray
    centre: np.ndarray
    voxel_size: np.ndarray
    phase_axis: int | None = None

    def __getitem__(self, volumes: np.ndarray) -> Self:
        return replace(self, terms=self.terms[volumes])

    @property
    def rotations(self) -> np.ndarray:
        return scipy.spatial.transform.Rotation.from_rotvec(self.terms[:, ROTATION]).as_matrix()

    @property
    def distortions(self) -> np.ndarray:
        """The eddy currents' matrices (volumes, 3, 3)."""
        matrices = np.tile(np.eye(3), (len(self.terms), 1, 1))
        matrices[:, self.phase_axis or 0] += self.terms[:, EDDY]
        return matrices

    @property
    def matrices(self) -> np.ndarray:
        """(volumes, 3, 4), from the reference's voxel indices to each volume's."""
        distortions, h = self.distortions, self.voxel_size
        linear = distortions @ self.rotations
        shift = np.einsum("nij,nj->ni", distortions, self.terms[:, TRANSLATION])
        offset = self.centre + shift - linear @ self.centre
        return np.concatenate([linear * h, offset[..., None]], 2) / h[:, None]

    @property
    def transforms(self) -> list[Transform]:
        """From the reference to each volume, in mm from the first voxel along the arrays' axes."""
        return [
            Affine.rigid(self.centre, terms[ROTATION], terms[TRANSLATION]).then(
                AffineDistortion.about(self.centre, distortion, np.zeros(3))
            )
            for terms, distortion in zip(self.terms, self.distortions, strict=True)
        ]

    def places(self, points: np.ndarray) -> np.ndarray:
        """Voxel indices (3, count) in mm from the centre."""
        return (points * self.voxel_size[:, None] - self.centre[:, None]).astype(np.float32)

    def inverse(self, n: int) -> np.ndarray:
        """The six terms that undo a volume's rigid motion."""
        return -np.r_[self.terms[n, TRANSLATION] @ self.rotations[n], self.terms[n, ROTATION]]

    def move_reference(self, volumes: np.ndarray, rigid: np.ndarray) -> None:
        """Put a rigid motion, from a new reference to the old one, before these volumes' own."""
        turn = scipy.spatial.transform.Rotation.from_rotvec
        own = turn(self.terms[volumes, ROTATION])
        self.terms[volumes, TRANSLATION] += own.apply(rigid[TRANSLATION])
        self.terms[volumes, ROTATION] = (own * turn(rigid[ROTATION])).as_rotvec()

    def turned(self, directions: np.ndarray) -> np.ndarray:
        """The scanner's directions (volumes, 3) as the head saw them."""
        return np.einsum("nij,ni->nj", self.rotations, directions)

    def displacements(self, points: np.ndarray, *, in_voxels: bool = False) -> np.ndarray:
        """The root mean square distance in mm by which each volume moves `points` (3, count)."""
        moves = (self.matrices - np.eye(3, 4)) * (1 if in_voxels else self.voxel_size[:, None])
        whole = np.vstack([points, np.ones(points.shape[1])])
        return np.sqrt(np.einsum("nij,jk,nik->n", moves, whole @ whole.T / whole.shape[1], moves))
