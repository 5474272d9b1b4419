"""A diffusion scan as arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qsmflow.compute.masked import placed, voxels_of
from qsmflow.compute.vector import all_finite
from qsmflow.dti.gradients import Gradients
from qsmflow.errors import InputError
from qsmflow.parameters import Parameters
from qsmflow.variational.images import checked_spacing
from qsmflow.variational.stopping import Convergence


@dataclass(frozen=True, eq=False)
class RunWeights:
    """How much each of a series' runs counts in each voxel, and how noisy it is there.

    Parameters
    ----------
    lengths
        How many volumes each run has, in the series' order.
    weights
        Positive, (runs, x, y, z). Only their ratios within a voxel matter.
    noise_scales
        Each run's σ over the series' `noise`, (runs, x, y, z).
    """

    lengths: tuple[int, ...]
    weights: np.ndarray
    noise_scales: np.ndarray

    def check(self, shape: tuple[int, ...]) -> None:
        """Refuse what does not suit a signal of that shape."""
        maps, wanted = (self.weights, self.noise_scales), (len(self.lengths), *shape[1:])
        if sum(self.lengths) != shape[0] or not all(
            np.shape(values) == wanted and np.min(values) > 0 for values in maps
        ):
            raise InputError(
                f"The runs must have {shape[0]} volumes in all, and positive weights and noise "
                f"scales of shape {wanted}."
            )

    def of_volumes(self, values: np.ndarray) -> np.ndarray:
        """From (runs, voxels) to (volumes, voxels)."""
        return values[np.repeat(np.arange(len(self.lengths)), self.lengths)]


@dataclass(frozen=True, eq=False)
class Series:
    """A diffusion scan.

    Parameters
    ----------
    signal
        The images (volumes, x, y, z). A value that is not finite is a missing measurement, and
        fits use the rest.
    gradients
        Their table, with no trace images: see `Gradients.used_for_tensor`.
    mask
        Where to fit, (x, y, z). Voxels with no signal, or with too few measurements, leave it.
    voxel_size
        Three lengths in mm.
    signed
        Whether the signal is the real part of phase-corrected images, whose noise is Gaussian, and
        not a magnitude.
    noise
        σ as acquired, for a signal that no longer shows it because it was interpolated.
    noise_scale
        A positive factor (x, y, z) by which each voxel's signal, and so its noise, was multiplied
        since, as by the Jacobian of a distortion.
    runs
        For merged runs, their weights and their noise, in place of `noise_scale`. It needs `noise`.
    """

    signal: np.ndarray
    gradients: Gradients
    mask: np.ndarray
    voxel_size: tuple[float, ...] = (1.0, 1.0, 1.0)
    signed: bool = False
    noise: float | None = None
    noise_scale: np.ndarray | None = None
    runs: RunWeights | None = None

    def __post_init__(self) -> None:
        signal = np.asarray(self.signal, np.float32)
        if signal.ndim != 4 or len(signal) != len(self.gradients):
            raise InputError(
                f"The signal {signal.shape} must be {len(self.gradients)} volumes in 3-D."
            )
        if np.shape(self.mask) != signal.shape[1:]:
            raise InputError(
                f"The mask {np.shape(self.mask)} must have the signal's grid {signal.shape[1:]}."
            )
        if (scale := self.noise_scale) is not None and not (
            np.shape(scale) == signal.shape[1:] and np.min(scale) > 0
        ):
            raise InputError(f"The noise's scale must be positive, on the grid {signal.shape[1:]}.")
        if self.runs:
            self.runs.check(signal.shape)
            if not self.noise:
                raise InputError("Merged runs need the noise that their noise scales multiply.")
        if reason := self.gradients.why_no_tensor():
            raise InputError(f"The gradient table {reason}, so no tensor can be fitted.")
        if self.gradients.is_trace.any():
            raise InputError("The series has trace images. Select Gradients.used_for_tensor first.")
        mask = np.asarray(self.mask) > 0
        if not all_finite(signal):
            if any(np.isinf(volume).any() for volume in signal):
                signal = np.where(np.isinf(signal), np.float32(np.nan), signal)
            mask[mask] = self.gradients.determined_by(
                np.array([~np.isnan(v[mask]) for v in signal])
            )
        mask &= np.fmax.reduce(signal) > 0
        if not mask.any():
            raise InputError("No voxel of the mask has any signal. Check the mask.")
        object.__setattr__(self, "signal", signal)
        object.__setattr__(self, "mask", mask)
        object.__setattr__(self, "voxel_size", checked_spacing(self.voxel_size, 3))

    @cached_property
    def level(self) -> float:
        """A typical unweighted signal."""
        return float(np.median(np.fmax.reduce(self.signal)[self.mask]))

    @cached_property
    def _run_counts(self) -> np.ndarray:
        """How many measurements each run has in the mask, (runs, voxels)."""
        assert self.runs
        parts = np.split(self.signal, np.cumsum(self.runs.lengths)[:-1])
        return np.array([sum(~np.isnan(v[self.mask]) for v in part) for part in parts], np.float32)

    def _mean_over_runs(self, values: np.ndarray) -> np.ndarray:
        return (self._run_counts * values).sum(0) / self._run_counts.sum(0)

    @cached_property
    def run_weights(self) -> np.ndarray:
        """Of merged runs, (runs, voxels), with a mean of 1 over each voxel's measurements."""
        assert self.runs
        weights = voxels_of(self.runs.weights, self.mask).astype(np.float32)
        return np.where(self._run_counts > 0, weights / self._mean_over_runs(weights), 1)

    @property
    def weights(self) -> np.ndarray:
        """Those of each measurement, (volumes, voxels); or for a single run, ones (1, voxels)."""
        if self.runs:
            return self.runs.of_volumes(self.run_weights)
        return np.ones((1, int(self.mask.sum())), np.float32)

    @cached_property
    def unit(self) -> np.ndarray:
        """`level`, times the `noise_scale` of each voxel of the mask. In it, all have one noise.

        For merged runs, it is the scale at which equal measurements would give as noisy a mean.
        """
        scale = 1 if self.noise_scale is None else self.noise_scale[self.mask]
        if self.runs:
            weighted = self.run_weights * voxels_of(self.runs.noise_scales, self.mask)
            scale = np.sqrt(self._mean_over_runs(weighted**2))
        return np.broadcast_to(np.float32(self.level * scale), int(self.mask.sum()))

    @cached_property
    def samples(self) -> np.ndarray:
        """The mask's signal (volumes, voxels) in its `unit`. A magnitude is never negative."""
        samples = voxels_of(self.signal, self.mask)
        samples /= self.unit
        return samples if self.signed else np.maximum(samples, 0, out=samples)

    def placed(self, compact: np.ndarray) -> np.ndarray:
        """Values (..., voxels) on the grid, with zeros outside the mask."""
        return placed(compact, self.mask)


@dataclass(frozen=True, eq=False)
class TensorField:
    """The result of a tensor fit, or of denoising.

    Attributes
    ----------
    tensors
        (6, x, y, z) in mm²/s, ordered xx, xy, xz, yy, yz, zz along the axes of the arrays.
    s0
        The unweighted signal (x, y, z), or None if only tensors were given.
    parameters
        The settings that were used, with those found from the data filled in.
    convergence
        How the solver ended, or None if there was none.
    """

    tensors: np.ndarray
    s0: np.ndarray | None
    parameters: Parameters
    convergence: Convergence | None = None
