"""TGV on the tensors with the data term on the diffusion signal itself.

    min over D ⪰ 0 and S₀   Σ c(x) · (Rician negative log-likelihood of each image) + TGV(D)

TGV takes the tensor's six components under one norm, which is rotation invariant. The
likelihood is replaced again and again by its Gauss-Newton model, with S₀ eliminated, which
weights every voxel and direction by its own signal. The last model also serves `refit`.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qsmflow.compute.box import BLOCK, Box, Runs
from qsmflow.compute.device import to_device, to_host
from qsmflow.compute.masked import voxels_of
from qsmflow.compute.separable import blur
from qsmflow.compute.threads import parallel_map
from qsmflow.dti.eigen import project_3d
from qsmflow.dti.fit import as_maps, fit_coefficients, in_chunks, predict
from qsmflow.dti.gradients import UNIT
from qsmflow.dti.refit import HALF_STEP_ANISOTROPY, refit
from qsmflow.dti.series import Series, TensorField
from qsmflow.parameters import Parameters, max_iterations, setting, tolerance
from qsmflow.variational.derivatives import channelwise, tensor_entries
from qsmflow.variational.images import typical_spacing
from qsmflow.variational.kernel_source import Form
from qsmflow.variational.primal_dual import PrimalDual, outgrows_cache, varying_axes
from qsmflow.variational.stopping import Monitor

GAP = "pseudo-gap over the gap at the start"

# How these were chosen is not recorded. benchmarks/dti.py scores them on a real scan. There, at an
# SNR of 15, 1.4 times α lowers the FA RMSE by 0.003 but smooths more, and 0.7 times raises it by 0.011.
# A refit of 0.4 or 0.8 moves it by −0.004 or +0.005.
_ALPHA_PER_ERROR = 1.67  # α over the relative noise and the voxel size
_DUAL_STEP = 0.26  # times α and the voxel size; it sets the speed, not the solution
_STEPS_PER_MODEL = 20  # between renewals of the Gauss-Newton model
# The share of its weight that a missing measurement keeps, to bound the curvature. It has no pull.
_MISSING_WEIGHT = 0.1
_SIGNAL_FLOOR = 0.1  # of the typical weighted signal; a fainter voxel's weight rises no further


@dataclass(frozen=True, kw_only=True)
class SignalTgvParameters(Parameters):
    alpha: float | None = setting(
        None, "weight of the regulariser: the units of what is denoised, times mm",
        above=0, when_unset="from the noise",
    )  # fmt: skip
    second_order: float = setting(
        0.26, "TGV's second weight over its first", unit="voxels", above=0
    )
    rician: bool = setting(True, "correct the bias that noise gives a faint magnitude")
    refit: float = setting(
        0.6, "how far each tensor's size and anisotropy go back to the voxel's own signal; "
        "0 is smoothest, and flattens small structures", at_least=0, at_most=1,
    )  # fmt: skip
    tolerance: float = tolerance(0.003, GAP)
    max_iterations: int = max_iterations(1000)


def bessel_ratio(z: np.ndarray) -> np.ndarray:
    """I₁(z)/I₀(z) to within 0.003, exact in both limits."""
    z = np.minimum(z, 1e6)
    a, b, c = 1.6771, 0.8779, 2.2154
    return z * (a + z * (b + z)) / (2 * a + z * (c + z * (b + 0.5 + z)))


class _Likelihood:
    """Quadratic models of the data term around given coefficients, for all voxels of the mask."""

    def __init__(self, series: Series, start: np.ndarray, sigma: float, rician: bool) -> None:
        design = series.gradients.design
        weighted = ~series.gradients.is_b0
        strength = np.sqrt((predict(design[weighted], start) ** 2).mean(0))
        typical = float(np.median(strength))
        # Every voxel's own noise should set how far it is smoothed. With c = 1 that distance
        # would grow with the variance, and erode the dark fluid spaces.
        voxel_weights = 1 / (typical**2 * np.maximum(strength / typical, _SIGNAL_FLOOR))
        self.error = sigma / typical
        products = np.stack([design[:, m] * design[:, n] for m, n in tensor_entries(2, 7)])
        gram = design.T @ design
        self._least = float(
            np.linalg.eigvalsh(gram[:6, :6] - np.outer(gram[6, :6], gram[6, :6]) / gram[6, 6])[0]
        )
        self._faint, self._sigma = 0.3 * typical, sigma
        self._precision = sigma**-2 if rician else None
        self._design, self._products, self._samples, self._voxel_weights = (
            to_device(array.astype(np.float32, copy=False))
            for array in (design, products, series.samples, voxel_weights)
        )
        # Each merged run has its own weight, and its own noise floor.
        self._runs, self._of_runs = series.runs, []
        if series.runs:
            noise = voxels_of(series.runs.noise_scales, series.mask) * (sigma * series.level)
            precisions = ((series.unit / noise) ** 2).astype(np.float32)
            self._of_runs = [to_device(series.run_weights), to_device(precisions)]

    def _model(
        self,
        coefficients: np.ndarray,
        measured: np.ndarray,
        voxel_weights: np.ndarray,
        *of_runs: np.ndarray,
    ) -> np.ndarray:
        precision: Any = self._precision
        if self._runs:
            trust, precision = map(self._runs.of_volumes, of_runs)
            voxel_weights = voxel_weights * trust
        expected = predict(self._design, coefficients)
        missing = np.isnan(measured)
        measured = np.where(missing, expected, measured)
        if self._precision:
            # Below the noise the likelihood is flat, and would let D grow without bound.
            resolved = np.maximum(expected, precision**-0.5)
            measured = measured * bessel_ratio(precision * measured * resolved)
        # Overstating the curvature of faint images shortens their steps, and moves no minimum.
        weights = voxel_weights * np.maximum(expected, self._faint) ** 2
        push = np.minimum(voxel_weights * expected * (measured - expected), weights) * ~missing
        weights = np.where(missing, _MISSING_WEIGHT * weights, weights)
        pull = self._design.T @ (weights * (self._design @ coefficients) + push)
        full = dict(zip(tensor_entries(2, 7), self._products @ weights, strict=True))
        coupling = [full[n, 6] / full[6, 6] for n in range(6)]
        hessian = {(m, n): full[m, n] - coupling[m] * full[n, 6] for m, n in tensor_entries(2, 6)}
        greatest = np.sqrt(sum((1 + (m != n)) * entry**2 for (m, n), entry in hessian.items()))
        linear = [pull[n] - coupling[n] * pull[6] for n in range(6)]
        bounds = [greatest, self._least * weights.min(0)]
        return np.stack([*linear, *hessian.values(), *bounds, *coupling, pull[6] / full[6, 6]])

    def fit_into(self, state: PrimalDual, where: np.ndarray, coefficients: np.ndarray) -> None:
        """Make the model around these coefficients the solver's data term."""
        rows = in_chunks(
            self._model, coefficients, self._samples, self._voxel_weights, *self._of_runs
        )
        for target, row in zip(
            (*state.target, *state.hessian, *state.curvature_bounds), rows[:-7], strict=True
        ):
            target.reshape(-1)[where] = row
        self._linear, self._hessian = list(rows[:6]), list(rows[6:27])
        self._coupling, self._free_s0 = rows[-7:-1], rows[-1]

    def coefficients_from(
        self, state: PrimalDual, where: np.ndarray, share: float = 0.0
    ) -> np.ndarray:
        """The solver's tensors after a `share` of the refit, with the log S₀ that is best for them."""
        tensors = np.stack([component.reshape(-1)[where] for component in state.u])
        if share:
            model = (self._linear, self._hessian, self._voxel_weights * self._sigma**2)
            refit(Runs.between(0, len(where)), list(tensors), *model, share, HALF_STEP_ANISOTROPY)
        return np.concatenate([tensors, (self._free_s0 - (self._coupling * tensors).sum(0))[None]])


def _smooth_start(series: Series, box: Box) -> np.ndarray:
    """A fit to lightly blurred images, whose weights do not follow the noise."""
    inside = box.embed(series.mask, bool)
    sigma = [0.6 * min(series.voxel_size) / h for h in series.voxel_size]

    def blurred(samples: np.ndarray) -> np.ndarray:
        volume = np.zeros(box.shape, np.float32)
        volume[inside] = samples
        if not (missing := np.isnan(volume)).any():
            return blur(volume, sigma)[inside] / share
        total = np.where(missing, np.nan, blur(np.nan_to_num(volume), sigma))[inside]
        return total / blur(inside & ~missing, sigma)[inside]

    share = blur(inside, sigma)[inside]
    smooth = np.stack(parallel_map(blurred, list(series.samples)))
    return fit_coefficients(series.gradients.design, smooth, weighted=False, trust=series.weights)


def signal_tgv(
    series: Series, _plain: TensorField | None, noise: float, parameters: SignalTgvParameters
) -> TensorField:
    if series.signed:
        parameters = replace(parameters, rician=False)
    box, axes = Box.around(series.mask, 0), varying_axes(series.mask.shape)
    start = _smooth_start(series, box)
    if outgrows_cache(to_device(series.mask)):
        box = replace(box, shape=(*box.shape[:2], -(-box.shape[2] // BLOCK) * BLOCK))
    inside = box.embed(series.mask, bool)
    likelihood = _Likelihood(series, start, noise / series.level, parameters.rician)
    h = typical_spacing(series.voxel_size, axes)
    alpha = parameters.alpha / UNIT if parameters.alpha else _ALPHA_PER_ERROR * likelihood.error * h
    form = Form(channelwise(0, 6, axes), channelwise(1, 6, axes), "quadratic", project_3d)
    alphas = (alpha, alpha * parameters.second_order * h)
    state = PrimalDual(form, to_device(inside), series.voxel_size, alphas, _DUAL_STEP * alpha * h)
    where, coefficients = to_device(np.flatnonzero(inside)), to_device(start)
    for component, row in zip(state.u, coefficients[:6], strict=True):
        component.reshape(-1)[where] = row
    state.start_with_smooth_slopes()
    likelihood.fit_into(state, where, coefficients)
    reference = max(state.gap(pointwise=True), 1e-30)

    monitor = Monitor("Tensor denoising", GAP, parameters.tolerance, parameters.max_iterations)
    for iteration in monitor:
        if iteration % _STEPS_PER_MODEL == 0 or iteration == parameters.max_iterations:
            state.steps((iteration - 1) % _STEPS_PER_MODEL, state.relaxation)
            state.steps(1, 1.0)
            # With a fresh model, the gap speaks of the likelihood itself.
            likelihood.fit_into(state, where, likelihood.coefficients_from(state, where))
            monitor.report(state.gap(pointwise=True) / reference)
    tensors, s0 = as_maps(
        series, to_host(likelihood.coefficients_from(state, where, parameters.refit))
    )
    return TensorField(tensors, s0, replace(parameters, alpha=alpha * UNIT), monitor.outcome)
