"""Warn of tensors that no tissue or liquid has, and of signal that follows no tensor."""

import numpy as np

from qsmflow.dti.series import Series
from qsmflow.findings import report
from qsmflow.findings.table.diffusion import DIFFUSIVITY_IMPLAUSIBLE, GRADIENT_TABLE_ORDER
from qsmflow.variational.noise import subsample

# mm²/s. Fixed tissue at room temperature lies above the first, and warm water below the second.
_SLOWEST, _FASTEST = 0.1e-3, 3.5e-3
# The order is tested in a shell of this many volumes, with this many voxels for each, on a sample.
_FEWEST_VOLUMES, _VOXELS_PER_VOLUME, _SAMPLES = 10, 20, 20_000
_ANISOTROPY_TERMS = 5  # a tensor's degrees of freedom, less its size
_EIGENVALUE_GAP = 3.0  # the fifth pattern's power over the sixth's; a clean scan of a brain has 10
_LEAST_EXPLAINED = 0.85  # of the five patterns' power; the right table gives 0.99


def check_diffusivity(tensors: np.ndarray, brain: np.ndarray) -> None:
    """`tensors` are a plain fit, whose diffusivities can be negative."""
    median = float(np.median(sum(tensors[n][brain][::5] for n in (0, 3, 5)))) / 3
    if not _SLOWEST < median < _FASTEST:
        report(DIFFUSIVITY_IMPLAUSIBLE, median=median)


def check_order(series: Series, brain: np.ndarray) -> None:
    """Warn if the directions are not those of the volumes, however the table's axes lie.

    Within a shell, anisotropy varies the signal in five patterns over the volumes. The data show
    them without any table, and the right one predicts them. Motion or noise can hide them.
    """
    gradients = series.gradients
    shells, counts = np.unique(gradients.shells[~gradients.is_b0], return_counts=True)
    shell = np.flatnonzero((gradients.shells == shells[counts.argmax()]) & ~gradients.is_b0)
    where = np.unravel_index(subsample(np.flatnonzero(brain), _SAMPLES), brain.shape)
    signal = np.stack([series.signal[volume][where] for volume in shell]).astype(float)
    mostly_there = np.isnan(signal).mean(1) < 0.5
    shell, signal = shell[mostly_there], signal[mostly_there]
    level = np.nan_to_num(signal.sum(0)) / max(len(shell), 1)
    tissue = level > max(np.percentile(level, 30), 0)
    if len(shell) < _FEWEST_VOLUMES or tissue.sum() < _VOXELS_PER_VOLUME * len(shell):
        return
    powers, patterns = np.linalg.eigh(np.cov(signal[:, tissue] / level[tissue]))
    if powers[-_ANISOTROPY_TERMS] <= _EIGENVALUE_GAP * powers[-_ANISOTROPY_TERMS - 1] + 1e-6:
        return
    predicted = np.linalg.qr(gradients[shell].design[:, :6])[0]
    share = ((predicted.T @ patterns[:, -_ANISOTROPY_TERMS:]) ** 2).sum() / _ANISOTROPY_TERMS
    if share < _LEAST_EXPLAINED:
        report(GRADIENT_TABLE_ORDER, share=share)
