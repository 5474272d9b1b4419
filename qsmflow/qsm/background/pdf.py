"""PDF: subtract the field of the sources outside the mask that fit the total field best."""

from dataclasses import dataclass

import numpy as np

from qsmflow.compute import fft
from qsmflow.compute.device import to_device
from qsmflow.parameters import Parameters, max_iterations, setting, tolerance
from qsmflow.qsm.dipole import dipole_spectrum
from qsmflow.qsm.field import Field, Solution
from qsmflow.qsm.weights import data_weights
from qsmflow.variational.conjugate_gradient import RESIDUAL, conjugate_gradient
from qsmflow.variational.stopping import Monitor


@dataclass(frozen=True, kw_only=True)
class PdfParameters(Parameters):
    padding: float = setting(
        10.0, "room for sources on each side of the mask", unit="mm", above=0, at_most=100
    )
    tolerance: float = tolerance(1e-3, RESIDUAL)
    max_iterations: int = max_iterations(200)


def pdf(field: Field, parameters: PdfParameters) -> Solution:
    """min ‖W (total − D χ_outside)‖², by conjugate gradients on the normal equations."""
    box = field.padded_box(parameters.padding)
    mask = box.embed(field.mask, bool)
    squared_weights = box.embed(data_weights(field)[0]) ** 2
    dipole = dipole_spectrum(box.shape, field.geometry)
    total = box.embed(field.values)
    # A frequency offset is background too, but no source in a periodic box makes one.
    total -= np.float32(np.average(total[mask], weights=squared_weights[mask]))
    mask, squared_weights, dipole, total = map(to_device, (mask, squared_weights, dipole, total))

    def to_sources(volume: np.ndarray) -> np.ndarray:
        return ~mask * fft.convolve(squared_weights * volume, dipole)

    monitor = Monitor("PDF", RESIDUAL, parameters.tolerance, parameters.max_iterations)
    sources = conjugate_gradient(
        lambda x: to_sources(fft.convolve(x, dipole)), to_sources(total), monitor
    )
    local = (total - fft.convolve(sources, dipole)) * mask
    return Solution(box.extract(local), field.mask, parameters, monitor.outcome)
