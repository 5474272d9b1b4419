"""Oblique grids and smooth transforms, for the tests of transforms and of their files."""

import numpy as np
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from qsmflow.io.files.grid import Grid
from qsmflow.spaces.transforms import Affine, AxisShift, Chain, DisplacementField
from qsmflow.spaces.volume import Volume, voxel_centres


def oblique(shape, sizes, degrees):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix() * sizes
    affine[:3, 3] = (5, -8, 3) - affine[:3, :3] @ shape / 2
    return Grid(shape, affine)


SOURCE = oblique((50, 46, 40), (-2, 2, 2.5), (10, 20, 0))
TARGET = oblique((14, 16, 18), (2, 1.5, 2), (-25, 0, 70))
POINTS = np.random.default_rng(0).uniform(-15, 15, (3, 40))


def sampled(function, grid=SOURCE):
    values = np.asarray(function(voxel_centres(*grid.lattice)), np.float32)
    return Volume(values.reshape(*values.shape[:-1], *grid.array_shape), grid.array_affine)


def bend(points):
    return 0.1 * points + [[3], [-2], [1]] + 3 * np.sin(points[[1, 2, 0]] / 20)


def ramp(points):
    return np.array([1, 2, -3]) @ points


FIELD = DisplacementField(sampled(bend))
SHIFT = AxisShift.along(np.array([0, 2, 1]), sampled(lambda p: 4 * np.sin(p.sum(0) / 20)))
RIGID = Affine.rigid(np.array([4, 0, -6]), np.array([0.2, -0.3, 0.1]), np.array([1, -2, 3]))


def vectors(limit):
    return st.lists(st.floats(-limit, limit), min_size=3, max_size=3).map(np.array)


def _affine(centre, turn, shift, stretch):
    return Affine.about(centre, Rotation.from_rotvec(turn).as_matrix() * np.exp(stretch), shift)


AFFINES = st.builds(_affine, vectors(3), vectors(2), vectors(3), vectors(0.1))
CHAINS = st.lists(AFFINES | st.sampled_from([FIELD, SHIFT]), min_size=1, max_size=3).map(
    lambda parts: Chain(tuple(parts))
)
