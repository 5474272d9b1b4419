"""Nonlinear morphology-enabled dipole inversion, by Gauss-Newton and conjugate gradients."""

import math
from dataclasses import dataclass, replace

import numpy as np

from qsmflow.compute import fft
from qsmflow.compute.arrays import staggered_zeros
from qsmflow.compute.box import Box, stencil_runs
from qsmflow.compute.device import to_device
from qsmflow.compute.kernel import Flat, f32, kernel
from qsmflow.compute.vector import squared_norm
from qsmflow.parameters import Parameters, max_iterations, setting, tolerance
from qsmflow.qsm.dipole import dipole_spectrum
from qsmflow.qsm.field import Field, Solution
from qsmflow.qsm.inversion import settings
from qsmflow.qsm.inversion.admm import CHANGE
from qsmflow.qsm.weights import alpha_for, data_weights, edge_strength
from qsmflow.variational.conjugate_gradient import RESIDUAL, conjugate_gradient
from qsmflow.variational.differences import Stencil, ahead, gradient, squared_length, stencil_of
from qsmflow.variational.stopping import Monitor, relative

_FLAT_GRADIENT = f32(1e-3)  # ppm/mm; below it, the total variation is rounded off
_INNER_STOP = (0.02, 50)
_OUTLIER = 6.0  # standard deviations of the residual


@dataclass(frozen=True, kw_only=True)
class NmediParameters(Parameters):
    alpha: float | None = settings.alpha()
    edge_fraction: float | None = settings.edge_fraction(None)
    merit: bool = setting(True, "lower the weight of voxels that the model cannot fit (MERIT)")
    tolerance: float = tolerance(0.03, CHANGE)
    max_iterations: int = max_iterations(20)


@kernel
def _diffusivity(i: int, out: Flat, chi: Flat, weight: Flat, grid: Stencil) -> None:
    out[i] = weight[i] / math.sqrt(
        squared_length(gradient(chi, i, grid)) + _FLAT_GRADIENT * _FLAT_GRADIENT
    )


@kernel
def _add_diffusion(
    i: int, out: Flat, u: Flat, diffusivity: Flat, mask: Flat, grid: Stencil
) -> None:
    total = out[i]
    for axis in range(3):
        before = i - grid[0][axis]
        flux = diffusivity[i] * ahead(u, i, axis, grid) - diffusivity[before] * ahead(
            u, before, axis, grid
        )
        total -= flux * grid[1][axis]
    out[i] = total if mask[i] else f32(0)


class _GaussNewton:
    def __init__(self, field: Field, box: Box, weights: np.ndarray, tv_weights: np.ndarray) -> None:
        self.mask = to_device(box.embed(field.mask, bool))
        self.chi, self.diffusivity = staggered_zeros(self.mask, 2)
        self.field, self.radians = to_device(box.embed(field.values)), settings.phase_scale(field)
        self.weights = self.squared_weights = to_device(box.embed(weights))
        self.tv_weights = to_device(tv_weights)
        self.dipole = to_device(dipole_spectrum(box.shape, field.geometry))
        self.grid = stencil_of(box.shape, field.geometry.voxel_size)
        self.runs, self.everywhere = stencil_runs(self.mask), stencil_runs(np.ones(box.shape, bool))

    def _back_project(self, residual: np.ndarray, chi: np.ndarray) -> np.ndarray:
        """D W² residual + α∇ᵀ(∇χ/|∇χ|), with the last iterate's |∇χ|."""
        weighted = self.squared_weights * residual
        # No χ explains a constant field, so it is projected out.
        weighted -= self.squared_weights * (weighted.sum() / self.squared_weights.sum())
        out = fft.convolve(weighted, self.dipole)
        _add_diffusion(self.runs, out, chi, self.diffusivity, self.mask.view(np.uint8), self.grid)
        return out

    def step(self, merit: bool) -> float:
        phase = self.radians * (fft.convolve(self.chi, self.dipole) - self.field)
        power = self.weights**2
        phase -= np.arctan2((power * np.sin(phase)).sum(), (power * np.cos(phase)).sum())
        weights = self.weights
        if merit and self.chi.any():
            misfit = np.abs(weights * np.sin(phase / 2))
            limit = _OUTLIER * float(np.sqrt(np.mean(misfit[self.mask] ** 2))) + 1e-12
            weights = weights / np.maximum(misfit / limit, 1) ** 2
        self.squared_weights = weights**2
        _diffusivity(self.everywhere, self.diffusivity, self.chi, self.tv_weights, self.grid)
        change = conjugate_gradient(
            lambda x: self._back_project(fft.convolve(x, self.dipole), x),
            self._back_project(np.sin(phase) / self.radians, self.chi),
            Monitor("Nonlinear MEDI, linear step", RESIDUAL, *_INNER_STOP),
            self.runs,
        )
        self.chi -= change
        return relative(squared_norm(change), squared_norm(self.chi))


def nmedi(field: Field, parameters: NmediParameters) -> Solution:
    """FANSI's functional, with no total variation on magnitude edges and χ = 0 off the mask."""
    box = field.padded_box()
    weights, error = data_weights(field)
    alpha = parameters.alpha or alpha_for(error, field.geometry)
    tv_weights = np.full(box.shape, alpha, np.float32)
    if edges := settings.edge_fraction_for(field, parameters.edge_fraction):
        tv_weights *= box.embed(edge_strength(field, edges)) <= 1
    solver = _GaussNewton(field, box, weights, tv_weights)
    monitor = Monitor("Nonlinear MEDI", CHANGE, parameters.tolerance, parameters.max_iterations)
    for _ in monitor:
        monitor.report(solver.step(parameters.merit))
    used = replace(parameters, alpha=alpha, edge_fraction=edges)
    return Solution(box.extract(solver.chi), field.mask, used, monitor.outcome)
