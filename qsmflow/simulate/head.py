"""A head made of ellipsoids, with its gradient-echo signal and its T1-weighted image."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qsmflow.compute import fft
from qsmflow.compute.separable import shrink
from qsmflow.qsm import Geometry, dipole_field
from qsmflow.qsm.field import radians_per_ppm

FIELD_OF_VIEW = (160.0, 192.0, 160.0)  # mm
# label: susceptibility (ppm), R2* (1/s), proton density
AIR, SCALP, BONE, GREY, WHITE, FLUID, PUTAMEN, PALLIDUM, CAUDATE, VEIN = range(10)
TISSUES = np.array(
    [
        (0, 0, 0), (0, 45, 0.8), (0, 400, 0.05), (0.015, 16, 0.85), (-0.03, 21, 0.72),
        (0, 4, 0.7), (0.06, 27, 0.83), (0.15, 42, 0.78), (0.05, 24, 0.85), (0.3, 60, 0.85),
    ],
    np.float32,
)  # fmt: skip
# By label, about as in an MPRAGE at 3 T.
_T1_WEIGHTED = np.array([0, 0.9, 0.08, 0.5, 0.8, 0.12, 0.6, 0.72, 0.55, 0.35], np.float32)
# label, centre and radii in mm; each is mirrored in x
_PARTS = (
    (SCALP, (0, 0, 2), (74, 90, 72)),
    (SCALP, (0, -12, -70), (44, 46, 50)),
    (BONE, (0, 0, 6), (68, 84, 62)),
    (AIR, (0, 46, -60), (12, 12, 12)),
    (GREY, (0, 0, 6), (61, 77, 55)),
)
_AIR_CHI = 9.2
_CAVITIES = (((0, 46, -60), 12), ((72, -10, -44), 11), ((-72, -10, -44), 11))
_DEEP_PARTS = (
    (FLUID, (7, -6, 18), (5, 24, 7)),
    (CAUDATE, (15, 20, 10), (6, 10, 8)),
    (PUTAMEN, (29, 3, 2), (7, 17, 11)),
    (PALLIDUM, (18, 0, 0), (6, 11, 8)),
    (VEIN, (0, -44, 8), (3, 18, 3)),
)
# k³ times the power spectrum, in ppm². The fields of two real brains at 3 T, of 1 and 2 mm, show
# about 20e-6 for all of χ, edges included, and 1e-6 on the cone, where no χ explains it.
_TEXTURE_POWER, _SHIFT_POWER = 8e-6, 0.8e-6
_LONGEST_WAVE = 35.0  # mm; beyond it the spectra level off


@dataclass(frozen=True, eq=False)
class Head:
    """Arrays in stored order, with the affine to world millimetres.

    `texture` adds to the tissues' χ, and `shifts` to their field; both are in ppm.
    """

    labels: np.ndarray
    affine: np.ndarray
    texture: np.ndarray | float = 0.0
    shifts: np.ndarray | float = 0.0

    @property
    def brain(self) -> np.ndarray:
        return self.labels >= GREY

    @property
    def chi(self) -> np.ndarray:
        """The true susceptibility of the brain, in ppm."""
        return TISSUES[self.labels, 0] + self.texture

    @property
    def geometry(self) -> Geometry:
        sizes = np.linalg.norm(self.affine[:3, :3], axis=0)
        return Geometry(tuple(sizes), tuple(self.affine[2, :3] / sizes))

    @property
    def positions(self) -> np.ndarray:
        return _positions(self.labels.shape, self.affine)


def _positions(shape: Sequence[int], affine: np.ndarray) -> np.ndarray:
    return np.tensordot(affine[:3, :3], np.indices(shape), 1) + affine[:3, 3, None, None, None]


def _with_texture_and_shifts(head: Head, seed: int) -> Head:
    shape, sizes = head.labels.shape, head.geometry.voxel_size
    squared = sum(k**2 for k in fft.frequencies(shape, sizes)) + _LONGEST_WAVE**-2
    colour = squared**-0.75 / float(np.sqrt(np.prod(sizes)))
    tissue, rng = head.brain & (head.labels != FLUID), np.random.default_rng(seed)
    texture, shifts = (
        power**0.5 * fft.convolve(rng.standard_normal(shape, np.float32), colour) * tissue
        for power in (_TEXTURE_POWER, _SHIFT_POWER)
    )
    return replace(head, texture=texture, shifts=shifts)


def make_head(
    voxel_size: Sequence[float] = (2, 2, 2),
    tilt: float = 0.0,
    *,
    lifelike: bool = False,
    seed: int = 0,
) -> Head:
    """A head sampled on slices that are tilted by `tilt` degrees about x.

    A `lifelike` one has random texture in χ that the magnitude does not show, and frequency shifts
    that no χ explains. Without them a head shows that a solver is right, but not that it is good.
    """
    shape = np.rint(np.divide(FIELD_OF_VIEW, voxel_size)).astype(int)
    cosine, sine = np.cos(np.radians(tilt)), np.sin(np.radians(tilt))
    affine = np.eye(4)
    affine[:3, :3] = np.array([[1, 0, 0], [0, cosine, -sine], [0, sine, cosine]]) * voxel_size
    affine[:3, 3] = -affine[:3, :3] @ (shape - 1) / 2
    x, y, z = _positions(shape.tolist(), affine)

    def distance(centre: Sequence[float], radii: Sequence[float]) -> np.ndarray:
        offsets = zip((np.abs(x), y, z), centre, radii, strict=True)
        return np.sqrt(sum(((axis - c) / r) ** 2 for axis, c, r in offsets))

    labels = np.full(shape, AIR, np.uint8)
    for label, centre, radii in _PARTS:
        labels[distance(centre, radii) <= 1] = label
    folds = 0.07 * (np.sin(x / 4.5) + np.sin(y / 5) + np.sin(z / 4))
    labels[distance(*_PARTS[-1][1:]) <= np.minimum(0.8 + folds, 0.92)] = WHITE
    for label, centre, radii in _DEEP_PARTS:
        labels[distance(centre, radii) <= 1] = label
    head = Head(labels, affine)
    return _with_texture_and_shifts(head, seed) if lifelike else head


def total_field(head: Head) -> np.ndarray:
    """In ppm: the field of the brain, and that of the air cavities around it."""
    field, positions = dipole_field(head.chi, head.geometry) + head.shifts, head.positions
    for centre, radius in _CAVITIES:
        offset = positions - np.reshape(centre, (3, 1, 1, 1))
        distance = np.maximum(np.linalg.norm(offset, axis=0), radius)
        field += _AIR_CHI * (radius / distance) ** 3 * ((offset[2] / distance) ** 2 - 1 / 3)
    return field


def gradient_echoes(
    head: Head,
    times: Sequence[float],
    field_strength: float = 3.0,
    snr: float = 100.0,
    seed: int = 0,
) -> np.ndarray:
    """The complex signal (echoes, x, y, z), with coil shading, a phase offset and noise.

    It is sampled at the voxels' centres with the solvers' own dipole kernel, so it can show that a
    solver is right. To measure how accurate one is, use `scan`.
    """
    x, y, z = head.positions / 90
    coil = (0.75 + 0.3 * (x**2 + y**2) + 0.1 * z) * np.exp(1j * (0.5 + x + y**2 - 0.5 * x * z))
    _, decay, density = np.moveaxis(TISSUES[head.labels], -1, 0)
    rate = -decay + 1j * radians_per_ppm(field_strength, 1.0) * total_field(head)
    signal = np.stack([coil * density * np.exp(rate * time) for time in times])
    return _with_noise(signal, snr, seed)


def t1_weighted(head: Head, snr: float = 50.0, seed: int = 0) -> np.ndarray:
    """A T1-weighted magnitude (x, y, z) on the head's grid, with a bias field and Rician noise."""
    x, y, z = head.positions / 90
    bias = 0.8 + 0.25 * (x**2 + z**2) - 0.15 * y
    return np.abs(_with_noise(bias * _T1_WEIGHTED[head.labels], snr, seed))


def _with_noise(signal: np.ndarray, snr: float, seed: int) -> np.ndarray:
    if np.isfinite(snr):
        real, imaginary = np.random.default_rng(seed).normal(0, 0.8 / snr, (2, *signal.shape))
        signal = signal + real + 1j * imaginary
    return signal.astype(np.complex64)


def truncate_k_space(signal: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The echoes from the middle of their k-space, on a grid of this shape with the same extent."""
    for axis, (fine, coarse) in enumerate(zip(signal.shape[1:], shape, strict=True), 1):
        k = np.fft.fftfreq(coarse, 1 / coarse)
        sampled, wanted = ((np.arange(n) + 0.5) / n for n in (fine, coarse))
        matrix = np.exp(2j * np.pi * np.outer(wanted, k)) @ np.exp(
            -2j * np.pi * np.outer(k, sampled)
        )
        signal = np.moveaxis(np.tensordot((matrix / fine).astype("c8"), signal, (1, axis)), 0, axis)
    return np.ascontiguousarray(signal)


def scan(
    head: Head, signal: np.ndarray, voxel_size: Sequence[float], snr: float = 100.0, seed: int = 0
) -> tuple[Head, np.ndarray]:
    """A finely sampled head and its noise-free `gradient_echoes`, as a scanner would give them.

    k-space is cut off at about this voxel size in mm, which brings partial volumes, ringing and
    dephasing within the voxel. Returns the head on that grid, with each voxel's mean χ as its
    truth, and the signal with noise.
    """
    fine = np.array(head.labels.shape)
    shape = np.rint(fine * head.geometry.voxel_size / voxel_size).astype(int).tolist()
    steps = fine / shape
    to_fine = np.diag([*steps, 1.0])
    to_fine[:3, 3] = (steps - 1) / 2
    centres = [
        ((np.arange(n) + 0.5) * step).astype(int) for n, step in zip(shape, steps, strict=True)
    ]
    labels = head.labels[np.ix_(*centres)]
    texture = (shrink(head.chi, shape) - TISSUES[labels, 0]) * (labels >= GREY)
    coarse = Head(labels, head.affine @ to_fine, texture)
    return coarse, _with_noise(truncate_k_space(signal, shape), snr, seed)
