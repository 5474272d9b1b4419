"""Fields with closed forms, which share no code with the solvers."""

import numpy as np

OBLIQUE = tuple(np.array([0.3, -0.4, 0.866]) / np.linalg.norm([0.3, -0.4, 0.866]))


def positions(shape, spacing):
    return np.stack(
        np.meshgrid(
            *((np.arange(n) - (n - 1) / 2) * h for n, h in zip(shape, spacing, strict=True)),
            indexing="ij",
        )
    )


def averaged(function, points, spacing):
    """The mean of a function over each voxel."""
    offsets = positions((3, 3, 3), np.divide(spacing, 3)).reshape(3, -1).T
    return np.mean([function(points + offset[:, None, None, None]) for offset in offsets], 0)


def sphere_field(points, radius, b0, centre=(0, 0, 0)):
    """Per ppm of susceptibility, with the Lorentz correction."""
    points = points - np.reshape(centre, (3, 1, 1, 1))
    distance = np.maximum(np.linalg.norm(points, axis=0), 1e-9)
    cosine = np.tensordot(b0, points, 1) / distance
    return np.where(distance > radius, (radius / distance) ** 3 * (cosine**2 - 1 / 3), 0)


def cylinder_field(points, radius, b0):
    """Of an endless cylinder along the first axis."""
    squared = np.maximum(points[1] ** 2 + points[2] ** 2, 1e-9)
    across = (b0[1] * points[1] + b0[2] * points[2]) ** 2 / squared
    outside = radius**2 / squared * (across - (1 - b0[0] ** 2) / 2)
    return np.where(squared > radius**2, outside, (3 * b0[0] ** 2 - 1) / 6)
