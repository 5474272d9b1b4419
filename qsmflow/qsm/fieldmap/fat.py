"""Signs of fat, whose chemical shift passes for a field a hundred times that of tissue."""

from dataclasses import replace

import numpy as np

from qsmflow.qsm.field import radians_per_ppm
from qsmflow.qsm.fieldmap.phase_evolution import detrending_matrix
from qsmflow.qsm.fieldmap.samples import Samples, wrapped
from qsmflow.qsm.multi_echo import Echoes

# Jumps at a border, in ppm: the main peak's 3.4 with fat's susceptibility, and what tissue can do.
_FAT_JUMPS, _TISSUE_JUMPS = (2.9, 3.9), (-0.45, 0.45)
# Triglycerides' shifts from water in ppm, and their shares.
_SPECTRUM = (
    (-3.8, 0.087),
    (-3.4, 0.693),
    (-2.6, 0.128),
    (-1.95, 0.004),
    (-0.4, 0.039),
    (0.6, 0.048),
)
# Of the log magnitude, as the root mean square over the echoes. How it was chosen is not recorded;
# test_echo_faults.py checks that simulated fat is named, and that tubes are not.
_LEAST_BEAT = 0.1


def _best_match(jumps: np.ndarray, per_ppm: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    """From −1 to 1: how well some shift in the span gives each voxel's jumps at all echoes."""
    shifts = np.linspace(*span, 2 + int((span[1] - span[0]) * np.abs(per_ppm).max() / 0.4))
    return (np.exp(-1j * np.outer(shifts, per_ppm)) @ np.exp(1j * jumps)).real.max(0) / len(jumps)


def share_at_borders(
    echoes: Echoes, samples: Samples, axes: list[int], origin: float
) -> float | None:
    """The share of voxels across which the frequency jumps by fat's shift, in bright tissue.

    The phase counts from the time `origin`. It is None if there are no `axes` to look along.
    """
    if not axes:
        return None
    per_ppm = radians_per_ppm(echoes.field_strength, 1.0) * (np.array(echoes.times) - origin)
    dim = 0.3 * np.median(samples.read(echoes.magnitude[-1]))
    at_border = np.zeros(len(samples.flat), bool)
    for axis in axes:
        stride = samples.stride(axis)
        shifts = (-2 * stride, -stride, stride, 2 * stride)
        flank, jump, other = np.diff([samples.read(echoes.phase, axis, n) for n in shifts], axis=0)
        flank, other = wrapped(flank), wrapped(other)
        jump -= flank + other
        # The field of a bleed or of air is steep on the way to its jump.
        is_smooth = (np.abs(flank) + np.abs(other)).mean(0) < 0.8
        size = 1 - np.cos(jump).mean(0)
        selected = (
            samples.reaches(axis, *shifts) & is_smooth & (size > max(0.3, 10 * np.median(size)))
        )
        candidates = replace(samples, flat=samples.flat[selected])
        bright = [candidates.read(echoes.magnitude[-1], axis, n) > dim for n in shifts]
        jump = jump[:, selected]
        fat = np.maximum(*(_best_match(sign * jump, per_ppm, _FAT_JUMPS) for sign in (1, -1)))
        tissue = _best_match(jump, per_ppm, _TISSUE_JUMPS)
        at_border[selected] |= np.all(bright, 0) & (fat > 0.9) & (tissue < 0.75)
    return float(at_border.mean())


def share_that_beats(echoes: Echoes, samples: Samples) -> float | None:
    """The share of voxels whose magnitude rises and falls with fat's phase, if the echoes can tell."""
    if len(echoes.times) < 4:  # any three magnitudes fit some mixture
        return None
    times = np.array(echoes.times)
    shifts, shares = np.transpose(_SPECTRUM)
    fat = (
        np.exp(1j * radians_per_ppm(echoes.field_strength, 1.0) * np.outer(times, shifts)) @ shares
    )
    mixtures = 1 + np.linspace(0.02, 1, 50) * (fat[:, None] - 1)
    patterns = detrending_matrix(times) @ np.log(np.abs(mixtures) + 0.02)

    magnitude = samples.read(echoes.magnitude).astype(float)
    if np.array_equal(magnitude[0], magnitude[-1]):  # one image stands in for all the echoes'
        return None
    relative = magnitude / (magnitude.max(0) + 1e-300)
    beats = detrending_matrix(times) @ np.log(relative + 0.02)
    size = (beats**2).sum(0)
    # Noise and dephasing bend the decay too, but they end in little signal.
    lasting = relative[-2:].max(0) > 0.4
    selected = lasting & (size > len(times) * _LEAST_BEAT**2)
    misses = size[selected] - 2 * patterns.T @ beats[:, selected] + (patterns**2).sum(0)[:, None]
    against = size[selected] + 2 * patterns.T @ beats[:, selected] + (patterns**2).sum(0)[:, None]
    # Noise matches a pattern as often as its opposite.
    matches, by_chance = ((m.min(0) < 0.1 * size[selected]).sum() for m in (misses, against))
    return max(0.0, float(matches - by_chance) / len(size))
