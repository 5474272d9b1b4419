"""Changes of scale within a series: runs that were joined, and the scanner's drift."""

import itertools

import numpy as np

from qsmflow.dti.gradients import UNIT, Gradients
from qsmflow.dti.settings import Diffusion
from qsmflow.findings import corrected, report
from qsmflow.findings.table.diffusion import (
    B0_VOLUMES_DISAGREE,
    RUN_GAINS_MATCHED,
    SHELL_GAINS_DISAGREE,
)

# Steps and ranges are in the logarithm of the signal. Where no sound value is given beside a limit,
# its origin is not recorded.

# Between b = 0 volumes that follow each other; drift and noise make about 1%.
_LEAST_GAIN_STEP = 0.05
_LEAST_B0_RANGE = 0.1  # over all of them, from which there is a warning
_SAME_B = 15.0  # s/mm²; it dims tissue by 1%
_FEWEST_SAMPLES = 200  # voxels of tissue
_STANDARD_ERRORS = 5.0  # that a step or a drift must also exceed
# A drift under 2% biases MD by about 1% at most, and one over 25% has another cause. The b = 0
# volumes must lie within the residual of the curve.
_DRIFT_RANGE, _DRIFT_RESIDUAL = (0.02, 0.25), 0.007
# Over a living brain, the median apparent kurtosis is 0.6 to 1.1. Below this b in s/mm², perfusion
# adds to it. A shell may miss the range by the tolerance, a share of its signal.
_KURTOSIS_RANGE, _LOWEST_B, _SHELL_TOLERANCE = (-0.2, 1.3), 400.0, 0.03


def _b0_volumes(samples: np.ndarray, gradients: Gradients) -> np.ndarray:
    """The volumes at b = 0, less any that are mostly blank."""
    b0 = np.flatnonzero(gradients.is_b0 & (gradients.bvals <= gradients.bvals.min() + _SAME_B))
    filled = np.count_nonzero(samples[b0], axis=1)
    return b0[filled > 0.5 * filled.max(initial=0)]


def _log_brightness(samples: np.ndarray, b0: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The logarithm of each volume's brightness in tissue, and the error between two at b = 0.

    Zeros are missing, and an empty volume has NaN.
    """
    if not len(b0) or samples.shape[1] < _FEWEST_SAMPLES:
        return None
    overall, reference = samples.mean(0), samples[b0].mean(0)
    tissue = (overall > 0.5 * np.percentile(overall, 99.5)) & (samples[b0] > 0).all(0)
    if tissue.sum() < _FEWEST_SAMPLES:
        return None
    ratios = np.log(np.maximum(samples[:, tissue] / reference[tissue], 1e-3))
    values = np.ma.median(np.ma.masked_where(samples[:, tissue] == 0, ratios), 1).filled(np.nan)
    scatter = np.median(np.abs(ratios - values[:, None])[b0])
    return values, float(2.6 * scatter / np.sqrt(tissue.sum()))


def _gains_fit_shells(levels: np.ndarray, gains: np.ndarray, gradients: Gradients) -> bool:
    """Whether the gains even out the weighted volumes too, where a shell is in several runs."""
    weighted = ~gradients.is_b0 & ~gradients.is_trace & ~np.isnan(levels)
    shells = [weighted & (gradients.shells == b) for b in np.unique(gradients.shells[weighted])]
    before, after = (sum(v[s].var() * s.sum() for s in shells) for v in (levels, levels - gains))
    return bool(after <= 1.01 * before + 1e-6)


def run_gains(samples: np.ndarray, gradients: Gradients, *, match: bool) -> np.ndarray:
    """What to divide each volume by, so that all runs have the scale of the longest.

    `samples` are voxels (volumes, count) from all over the image. A run is taken to start with a
    b = 0 volume, if the series does.
    """
    unchanged = np.ones(len(gradients), np.float32)
    b0 = _b0_volumes(samples, gradients)
    if not (measured := _log_brightness(samples, b0)):
        return unchanged
    levels, error = measured
    own, noise_limit = levels[b0], _STANDARD_ERRORS * error
    steps = np.flatnonzero(np.abs(np.diff(own)) > max(_LEAST_GAIN_STEP, noise_limit)) + 1
    if not len(steps) and np.ptp(own) < max(_LEAST_B0_RANGE, noise_limit):
        return unchanged
    starts = [0, *b0[steps], len(gradients)]
    gains = np.repeat([np.median(run) for run in np.split(own, steps)], np.diff(starts))
    gains -= gains[max(itertools.pairwise(starts), key=lambda run: run[1] - run[0])[0]]
    if not (match and len(steps) and b0[0] == 0 and _gains_fit_shells(levels, gains, gradients)):
        report(B0_VOLUMES_DISAGREE, spread=np.expm1(np.ptp(own)))
        return unchanged
    where = ", ".join(str(start + 1) for start in starts[1:-1])
    factors = ", ".join(f"{gain:.3g}" for gain in np.exp(gains[starts[:-1]]))
    corrected(
        "correct_gains",
        f"The series was split before volume {where}, and its parts were divided by {factors}, "
        "so that their b = 0 volumes agree.",
    )
    report(RUN_GAINS_MATCHED, spread=np.expm1(np.ptp(own)), where=where)
    return np.exp(gains).astype(np.float32)


def drift_gains(samples: np.ndarray, gradients: Gradients) -> np.ndarray:
    """What to divide each volume by, if b = 0 volumes all along the series lie on a smooth curve."""
    unchanged, b0 = np.ones(len(gradients), np.float32), _b0_volumes(samples, gradients)
    if len(b0) < 2 or not (measured := _log_brightness(samples, b0)):
        return unchanged
    times, (levels, error) = np.linspace(0, 1, len(gradients)), measured
    places, span = 1 + np.count_nonzero(np.diff(b0) > 1), np.ptp(times[b0])
    # At two places they could as well start two runs, unless the second is the series' end.
    if span < (0.6 if places > 2 else 0.9):
        return unchanged
    curve = np.polyval(np.polyfit(times[b0], levels[b0], 1 if places < 5 else 2), times)
    is_smooth = np.abs(levels - curve)[b0].max() < _DRIFT_RESIDUAL + 2 * error
    least = max(_DRIFT_RANGE[0], _STANDARD_ERRORS * error)
    if not (is_smooth and least < np.ptp(curve) < _DRIFT_RANGE[1]):
        return unchanged
    corrected(
        "correct_drift",
        f"The signal drifted by {np.expm1(curve[-1] - curve[0]):+.1%} over the series, which was "
        "removed by a curve through the b = 0 volumes.",
    )
    return np.exp(curve - curve[0]).astype(np.float32)


def check_shells(samples: np.ndarray, gradients: Gradients) -> None:
    """Warn of a shell that was acquired apart, with no b = 0 volume, and has a scale of its own."""
    b0, shells = _b0_volumes(samples, gradients), gradients.shells
    values = np.unique(shells[shells >= _LOWEST_B])
    if len(values) < 2 or not (measured := _log_brightness(samples, b0)):
        return
    for pair in itertools.pairwise(values):
        members = [np.flatnonzero((shells == b) & ~np.isnan(measured[0])) for b in pair]
        if min(map(len, members)) < 6:
            continue
        first, second = sorted(members, key=min)
        if first[-1] > second[0] or np.any((b0 > first[-1]) & (b0 < second[-1])):
            continue
        low, high = UNIT * np.array(pair)
        decay, upper_decay = (-measured[0][m].mean() for m in members)
        # −log S = bD − K (bD)² / 6. The lower shell gives D for each K, and so bounds the higher.
        kurtosis = np.array(_KURTOSIS_RANGE)
        scaled = 3 / kurtosis * (1 - np.sqrt(np.maximum(1 - 2 / 3 * kurtosis * decay, 0)))
        scaled = np.minimum(scaled * high / low, 3 / np.abs(kurtosis))
        most, least = scaled - kurtosis * scaled**2 / 6
        if not least - _SHELL_TOLERANCE < upper_decay < most + _SHELL_TOLERANCE:
            report(
                SHELL_GAINS_DISAGREE,
                higher=pair[1],
                fault="bright" if upper_decay < least else "dark",
                lower=pair[0],
            )


def volume_gains(
    samples: np.ndarray, gradients: Gradients, used: np.ndarray, settings: Diffusion
) -> np.ndarray:
    """What to divide the `used` volumes by, from `samples` (volumes, count) of all."""
    gains = drift_gains(samples, gradients) if settings.correct_drift else np.ones(len(used), "f4")
    gains *= run_gains(samples / gains[:, None], gradients, match=settings.correct_gains)
    check_shells((samples / gains[:, None])[used], gradients[used])
    return gains[used]
