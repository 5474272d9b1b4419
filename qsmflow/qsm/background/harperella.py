"""HARPERELLA: continue the Laplacian beyond the mask so that no background is left."""

from dataclasses import dataclass

import numpy as np

from qsmflow.compute import fft
from qsmflow.compute.device import to_device
from qsmflow.compute.morphology import dilate, interior
from qsmflow.parameters import Parameters, max_iterations, setting, tolerance
from qsmflow.qsm.background.spherical_mean import ball_fits, box_for, mean_spectrum, require_voxels
from qsmflow.qsm.field import Field, Solution
from qsmflow.variational.conjugate_gradient import RESIDUAL, conjugate_gradient
from qsmflow.variational.differences import laplacian, laplacian_spectrum
from qsmflow.variational.stopping import Monitor


@dataclass(frozen=True, kw_only=True)
class HarperellaParameters(Parameters):
    radius: float = setting(10.0, "radius of the (largest) sphere", unit="mm", above=0, at_most=50)
    tolerance: float = tolerance(3e-2, RESIDUAL)
    max_iterations: int = max_iterations(200)


def harperella(field: Field, parameters: HarperellaParameters) -> Solution:
    """Find the Laplacian E outside that minimises ‖S(I + E) − δ‖², then invert I + E.

    I is the Laplacian inside, taken from wrapped differences when the field has a phase scale,
    so unwrapping errors do not reach it. δ is the mean of S I where the sphere S fits.
    """
    spacing, radius = field.geometry.voxel_size, parameters.radius
    box = box_for(field, 2 * radius)
    mask = box.embed(field.mask, bool)
    inside = require_voxels(interior(mask), "HARPERELLA", "It needs at least three slices.")
    outside = dilate(inside, radius, spacing) & ~inside
    known = laplacian(box.embed(field.values), inside, spacing, field.radians_per_ppm)
    mean = mean_spectrum(box.shape, spacing, radius)
    known_mean = fft.convolve(known, mean)
    deep = ball_fits(inside, spacing, radius)
    delta = np.float32(known_mean[deep].mean(dtype=float) if deep.any() else 0)
    inside, outside, known, mean, known_mean = map(
        to_device, (inside, outside, known, mean, known_mean)
    )

    def adjoint(volume: np.ndarray) -> np.ndarray:
        return outside * fft.convolve(inside * volume, mean)

    monitor = Monitor("HARPERELLA", RESIDUAL, parameters.tolerance, parameters.max_iterations)
    continued = conjugate_gradient(
        lambda x: adjoint(fft.convolve(x, mean)), adjoint(delta - known_mean), monitor
    )
    symbol = laplacian_spectrum(box.shape, spacing)
    symbol[0, 0, 0] = np.inf
    local = fft.convolve(known + continued, to_device(1 / symbol))
    local = (local - local[inside].mean()) * inside
    return Solution(box.extract(local), box.extract(inside), parameters, monitor.outcome)
