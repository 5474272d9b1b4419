"""Dipole inversion as one case of TGV deconvolution (Bredies, section III B)."""

from dataclasses import dataclass, replace

import numpy as np

from qsmflow.parameters import Parameters, max_iterations, tolerance
from qsmflow.qsm.dipole import dipole_spectrum
from qsmflow.qsm.field import Field, Solution
from qsmflow.qsm.inversion import settings
from qsmflow.qsm.weights import alpha_for, data_weights
from qsmflow.variational.deconvolution import solve_convolution
from qsmflow.variational.inverse_problem import CHANGE


@dataclass(frozen=True, kw_only=True)
class DeconvolutionParameters(Parameters):
    alpha: float | None = settings.alpha()
    second_order: float = settings.second_order(5.0)
    tolerance: float = tolerance(0.02, CHANGE)
    max_iterations: int = max_iterations(2000)


def deconvolution(field: Field, parameters: DeconvolutionParameters) -> Solution:
    """min ½‖W (Dχ − f)‖² + TGV(χ), by the general primal-dual solver."""
    spacing = field.geometry.voxel_size
    box = field.padded_box()
    weights, error = data_weights(field)
    parameters = replace(parameters, alpha=parameters.alpha or alpha_for(error, field.geometry))
    # An offset in the field has no source, and would be pressed into χ.
    centred = field.values - np.float32(np.average(field.values, weights=weights**2))
    result = solve_convolution(
        box.embed(centred), dipole_spectrum(box.shape, field.geometry), box.embed(weights), spacing,
        **parameters.as_dict() | {"second_order": parameters.second_order / min(spacing)},
    )  # fmt: skip
    return Solution(
        box.extract(result.image) * field.mask, field.mask, parameters, result.convergence
    )
