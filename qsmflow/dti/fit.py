"""Least-squares fits of the tensor to the logarithm of the signal, and the noise they reveal."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy

from qsmflow.compute.device import is_on_gpu
from qsmflow.compute.masked import voxels_of
from qsmflow.compute.threads import parallel_map
from qsmflow.dti.gradients import UNIT
from qsmflow.dti.series import Series, TensorField
from qsmflow.dti.tensors import basis_scale
from qsmflow.parameters import Parameters, setting
from qsmflow.variational.noise import estimate_noise, subsample

# How these were chosen is not recorded. test_tensors.py and test_series_faults.py check the fits.
_FLOOR = 1e-3  # of a voxel's largest signal; it bounds the logarithm of a zero
# For a real-valued signal: the same floor for the start and the weights, and the Gauss-Newton
# steps.
_SIGNED_FLOOR, _SIGNED_STEPS = 0.03, 4
_VALUES_PER_CHUNK = 2**17


@dataclass(frozen=True, kw_only=True)
class FitParameters(Parameters):
    fit: Literal["wls", "ols"] = setting("wls", "weighted or ordinary least squares")


def in_chunks(function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """Apply a function to arrays (rows, voxels) a few voxels at a time, on all threads."""
    if is_on_gpu(arrays[0]):
        return function(*arrays)
    size = max(256, _VALUES_PER_CHUNK // len(arrays[0]))
    starts = range(0, arrays[0].shape[-1], size)
    parts = parallel_map(lambda n: function(*(a[..., n : n + size] for a in arrays)), starts)
    return np.concatenate(parts, -1)


def solve_each(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve positive definite systems (n, n, voxels) by elimination, in place."""
    for n in range(len(right)):
        factors = matrices[:, n] / matrices[n, n]
        factors[n] = 0
        matrices[:, n:] -= factors[:, None] * matrices[n, n:]
        right -= factors * right[n]
    return right / np.einsum("nnv->nv", matrices)


def normal_matrices(design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """designᵀ diag(weights) design for each voxel, as (n, n, voxels)."""
    products = np.einsum("vm,vn->mnv", design, design).astype(weights.dtype)
    return products @ weights


def predict(design: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(design.astype(coefficients.dtype) @ coefficients, -15, 15))


def _ordinary_fit(design: np.ndarray, logarithm: np.ndarray, known: np.ndarray) -> np.ndarray:
    """`known` is each sample's weight, and 0 for a missing one."""
    coefficients, gaps = np.linalg.pinv(design) @ logarithm, (known != 1).any(0)
    if gaps.any():
        weights = known[:, gaps].astype(float) + 1e-9
        coefficients[:, gaps] = solve_each(
            normal_matrices(design, weights), design.T @ (weights * logarithm[:, gaps])
        )
    return coefficients


def _or_ones(trust: np.ndarray | None, samples: np.ndarray) -> np.ndarray:
    return np.ones_like(samples[:1]) if trust is None else trust


def fit_coefficients(
    design: np.ndarray, samples: np.ndarray, *, weighted: bool, trust: np.ndarray | None = None
) -> np.ndarray:
    """Seven coefficients for each voxel, from the samples that are not NaN.

    The weights are the ordinary fit's squared signal, times each sample's `trust` if there is one.
    """

    def fit(signal: np.ndarray, trust: np.ndarray) -> np.ndarray:
        largest, known = np.fmax.reduce(signal).astype(float) + 1e-30, ~np.isnan(signal) * trust
        logarithm = np.log(np.fmax(signal / largest, _FLOOR))
        coefficients = _ordinary_fit(design, logarithm, known)
        if weighted:
            weights = known * np.clip(predict(design, coefficients), _FLOOR, 1 / _FLOOR) ** 2
            coefficients = solve_each(
                normal_matrices(design, weights), design.T @ (weights * logarithm)
            )
        coefficients[6] += np.log(largest)
        return coefficients.astype(np.float32)

    return in_chunks(fit, samples, _or_ones(trust, samples))


def _fit_signed(design: np.ndarray, samples: np.ndarray, trust: np.ndarray | None) -> np.ndarray:
    """The weighted fit to the signal itself, as the logarithm fails on values near or below zero."""

    def fit(signal: np.ndarray, trust: np.ndarray) -> np.ndarray:
        largest, known = np.fmax.reduce(signal).astype(float), ~np.isnan(signal) * trust
        signal = np.where(known, signal / largest, 0)
        coefficients = _ordinary_fit(design, np.log(np.maximum(signal, _SIGNED_FLOOR)), known)
        for _ in range(_SIGNED_STEPS):
            # Gauss-Newton steps, shortened where the signal is faint.
            expected = np.minimum(predict(design, coefficients), 2)
            weights = known * np.maximum(expected, _SIGNED_FLOOR) ** 2
            push = np.clip(known * expected * (signal - expected), -weights, weights)
            coefficients += solve_each(normal_matrices(design, weights), design.T @ push)
        coefficients[6] += np.log(largest)
        return coefficients.astype(np.float32)

    return in_chunks(fit, samples, _or_ones(trust, samples))


def _weighted_fit(
    series: Series, samples: np.ndarray, trust: np.ndarray | None = None
) -> np.ndarray:
    design = series.gradients.design
    if series.signed:
        return _fit_signed(design, samples, trust)
    return fit_coefficients(design, samples, weighted=True, trust=trust)


def as_maps(series: Series, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The tensors in mm²/s and S₀, on the grid."""
    tensors = coefficients[:6] * (UNIT / basis_scale(coefficients[:6]))
    return series.placed(tensors), series.placed(
        np.exp(np.minimum(coefficients[6], 15)) * series.unit
    )


def modelled_signal(series: Series, field: TensorField) -> np.ndarray:
    """What the tensors predict in the mask, as (volumes, voxels)."""
    assert field.s0 is not None
    tensors = voxels_of(field.tensors, series.mask)
    model = predict(
        series.gradients.design[:, :6], tensors * basis_scale(tensors) / np.float32(UNIT)
    )
    model *= field.s0[series.mask]
    return model


def fit_tensors(series: Series, **settings: Any) -> TensorField:
    """Fit a tensor to each voxel by least squares, with no denoising.

    Parameters
    ----------
    series
        The scan.
    **settings
        fit="wls": weighted by the squared signal, or "ols" for no weights.

    Returns
    -------
    TensorField
        In mm²/s. Noise can leave negative eigenvalues.
    """
    parameters = FitParameters.from_mapping(settings, "The tensor fit")
    if parameters.fit == "wls":
        coefficients = _weighted_fit(series, series.samples, series.weights)
    else:
        coefficients = fit_coefficients(
            series.gradients.design, series.samples, weighted=False, trust=series.weights
        )
    return TensorField(*as_maps(series, coefficients), parameters)


def _rician_variance(snr: np.ndarray) -> np.ndarray:
    """The variance of a magnitude over σ², given the ratio of its mean to σ."""
    true = np.linspace(0, 12, 200)
    x = true**2 / 4
    mean = np.sqrt(np.pi / 2) * ((1 + 2 * x) * scipy.special.i0e(x) + 2 * x * scipy.special.i1e(x))
    return np.interp(snr, mean, 2 + true**2 - mean**2)


def leaves_residuals(series: Series) -> bool:
    """Whether there are enough volumes for a fit to show the noise."""
    return sum(not np.isnan(volume[series.mask]).all() for volume in series.signal) >= 9


def estimate_signal_noise(series: Series, *, variance_share: float = 1.0) -> float:
    """Estimate the noise from the residuals of a weighted fit.

    With too few volumes to leave residuals, it comes from the weighted images' finest detail.

    Parameters
    ----------
    series
        The scan. Motion inflates the residuals, so one that moved needs `correct_motion` first.
        If it knows its `noise`, that is returned.
    variance_share
        The share of σ² that an interpolation has left.

    Returns
    -------
    float
        σ of each of the real and imaginary parts, in the signal's units.
    """
    if series.noise:
        return series.noise
    where = np.unravel_index(subsample(np.flatnonzero(series.mask), 20_000), series.mask.shape)
    samples = np.stack([volume[where] for volume in series.signal]) / subsample(series.unit, 20_000)
    freedom = np.count_nonzero(~np.isnan(samples), axis=0) - 7
    if freedom.max() < 2:
        weighted = series.signal[~series.gradients.is_b0]
        sigmas = [estimate_noise(v, series.mask & ~np.isnan(v)) for v in weighted]
        return max(float(np.median(sigmas)), 1e-4 * series.level)
    samples = np.maximum(samples[:, freedom >= 2], -np.inf if series.signed else 0)
    expected = predict(series.gradients.design, _weighted_fit(series, samples))
    typical = 2 * scipy.special.gammaincinv(freedom[freedom >= 2] / 2, 0.5) * variance_share
    squared, sigma = np.nan_to_num(samples - expected) ** 2, 1e-4
    for _ in range(6):  # a faint magnitude varies less than σ
        variance = 1.0 if series.signed else _rician_variance(expected / sigma)
        sigma = max(float(np.sqrt(np.median((squared / variance).sum(0) / typical))), 1e-4)
    return sigma * series.level


def tensor_noise(series: Series, noise: float) -> float:
    """The error of one orthonormal component of a typical voxel's weighted fit, in solver units."""
    design = series.gradients.design
    typical = np.ma.median(np.ma.masked_invalid(series.samples), axis=1).filled(0)
    weights = (typical * series.level / noise) ** 2 + 1e-6
    covariance = np.linalg.inv(design.T @ (weights[:, None] * design))
    return float(np.sqrt(np.trace(covariance[:6, :6]) / 6))
