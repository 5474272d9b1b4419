"""Bring a series' volumes to one scale, as far as the model of `scales` is sure of the cause."""

import numpy as np

from qsmflow.dti.gradients import Gradients
from qsmflow.dti.scales import LEAST_CHANGE, explain_levels, logarithms, volume_levels
from qsmflow.dti.settings import Diffusion
from qsmflow.findings import corrected, report
from qsmflow.findings.table import diffusion as found

_LEAST_DRIFT = 0.02  # A smaller one biases MD by about 1% at most.
_FEWEST_SAMPLES = 200  # voxels of tissue


def _levels(samples: np.ndarray, gradients: Gradients) -> np.ndarray:
    """NaN for a volume that is blank or a trace image, and for all if too little is left."""
    overall = samples.mean(0)
    tissue = samples[:, overall > 0.5 * np.percentile(overall, 99.5)]
    logs = logarithms(np.where((tissue == 0) | gradients.is_trace[:, None], np.nan, tissue))
    if logs.shape[1] < _FEWEST_SAMPLES:
        return np.full(len(logs), np.nan)
    return volume_levels(logs, gradients)


def volume_gains(
    samples: np.ndarray,
    gradients: Gradients,
    used: np.ndarray,
    settings: Diffusion,
    runs: np.ndarray | None = None,
) -> np.ndarray:
    """What to divide each of the `used` volumes by; NaN for one that holds only noise.

    `samples` (volumes, count) are the same voxels of all volumes, from all over the image, with 0
    for a missing one. `runs` (volumes,) label each volume's run, if that is known. The runs then
    take the gain of the longest, which needs a b-value in common, and no b = 0 volume.
    """
    levels, b0, shells = _levels(samples, gradients), gradients.is_b0, gradients.shells
    gains = np.zeros(len(levels))
    if np.isnan(levels).all():
        return np.ones(used.sum(), np.float32)
    # Tissue at b = 0 is brighter than the darkest weighted volumes, whatever its run's gain.
    is_noise = b0 & (levels < np.nanpercentile(levels[~b0], 10) + LEAST_CHANGE)
    if is_noise.any() and (b0 & ~is_noise & ~np.isnan(levels)).any():
        report(found.DWI_NOISE_VOLUMES, volumes=volume_numbers(np.flatnonzero(is_noise)))
        levels[is_noise] = gains[is_noise] = np.nan
    scales = explain_levels(levels, gradients, runs)
    if scales.doubt > LEAST_CHANGE:
        report(found.DWI_SCALE_UNCORRECTED, spread=np.expm1(scales.doubt))
        return np.exp(gains[used], dtype=np.float32)
    for n in np.flatnonzero(b0 & (abs(scales.odd) > LEAST_CHANGE)):
        finding = found.B0_VOLUME_DIM if scales.odd[n] < 0 else found.B0_VOLUMES_DISAGREE
        report(finding, volume=n + 1, spread=abs(np.expm1(scales.odd[n])))

    sound, drift, steps = ~np.isnan(levels) & (scales.odd == 0), scales.drift, scales.steps
    is_spread = (sound & b0).any() and np.ptp(np.flatnonzero(sound & b0)) > 0.6 * (len(b0) - 1)
    if settings.correct_drift and is_spread and np.ptp(drift[b0]) > _LEAST_DRIFT:
        gains += drift
        corrected(
            "correct_drift",
            f"The signal drifted by {np.expm1(drift[-1]):+.1%} over the series, which was removed "
            "by a curve that all volumes support.",
        )
    elif np.ptp(drift) > LEAST_CHANGE:
        report(found.DWI_SCALE_UNCORRECTED, spread=np.expm1(np.ptp(drift)))

    run, scale = np.cumsum(steps != 0), np.cumsum(steps)
    scale -= scale[run == np.bincount(run).argmax()][0]
    spread, where = np.expm1(np.ptp(scale)), volume_numbers(np.flatnonzero(steps))
    # Without a b-value in common, only tissue's usual kurtosis tells of a gain, and too roughly.
    b = np.where(b0, 0, shells)
    apart = [r for r in set(run) if not set(b[sound & (run == r)]) & set(b[sound & (run != r)])]
    if steps.any() and apart:
        if np.ptp(scale[used]):
            report(found.SHELL_GAINS_DISAGREE, where=where)
    elif steps.any() and settings.correct_gains:
        gains += scale
        factors = ", ".join(f"{np.exp(scale[run == r][0]):.3g}" for r in np.unique(run))
        corrected(
            "correct_gains",
            f"The series was split before volume {where}, and its parts were divided by {factors}, "
            "so that their volumes of equal b-value agree.",
        )
        if runs is None:
            report(found.RUN_GAINS_MATCHED, spread=spread, where=where)
    elif spread > LEAST_CHANGE:
        report(found.B0_VOLUMES_DISAGREE, spread=spread)
    return np.exp(gains[used], dtype=np.float32)


def volume_numbers(volumes: np.ndarray) -> str:
    """Indices as a list for the user, who counts from 1."""
    return ", ".join(str(n + 1) for n in volumes)
