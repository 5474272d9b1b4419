"""RESHARP: the smallest field with the same spherical-mean residual as the total field."""

from dataclasses import dataclass

import numpy as np

from qsmflow.compute import fft
from qsmflow.parameters import Parameters, max_iterations, setting, tolerance
from qsmflow.qsm.background.spherical_mean import high_pass_problem
from qsmflow.qsm.field import Field, Solution
from qsmflow.variational.conjugate_gradient import RESIDUAL, conjugate_gradient
from qsmflow.variational.stopping import Monitor


@dataclass(frozen=True, kw_only=True)
class ResharpParameters(Parameters):
    radius: float = setting(3.0, "radius of the (largest) sphere", unit="mm", above=0, at_most=50)
    tikhonov: float = setting(1e-4, "weight on the local field's norm", above=0)
    tolerance: float = tolerance(1e-3, RESIDUAL)
    max_iterations: int = max_iterations(200)


def resharp(field: Field, parameters: ResharpParameters) -> Solution:
    """min ‖M (1 − S)(local − total)‖² + λ‖local‖², where M is where the sphere S fits."""
    box, fits, high_pass, total = high_pass_problem(field, parameters.radius, "RESHARP")

    def normal(volume: np.ndarray) -> np.ndarray:
        return fft.convolve(fits * fft.convolve(volume, high_pass), high_pass)

    monitor = Monitor("RESHARP", RESIDUAL, parameters.tolerance, parameters.max_iterations)
    local = conjugate_gradient(
        lambda x: normal(x) + parameters.tikhonov * x, normal(total), monitor
    )
    return Solution(box.extract(local * fits), box.extract(fits), parameters, monitor.outcome)
