"""Measure the ghosts that a moving head casts along a phase-encoding axis.

A movement leaves a step between two lines of k-space. In the image that is a wave of one frequency,
which runs from the head's edges along the phase-encoding axis and out into the air. So the air in
line with the head is correlated over long distances along that axis, with the same frequency on
every line. Noise is not, however strong or uneven it is, and the readout axis has no such wave.
"""

import numpy as np
import scipy

from qsmflow.compute.box import Box
from qsmflow.findings import measured, report
from qsmflow.findings.table.field_map import MOTION_GHOSTS
from qsmflow.qsm.multi_echo import Echoes

# Still heads have up to 0.004: real EPI, and simulations with partial Fourier or zero filling.
# Simulated movements of 0.25 mm give 0.006 and do little harm. Those that take a tenth or more off
# the pallidum give over 0.015.
_MOST_GHOSTING = 0.008

# The rest were chosen on those scans, for the widest gap between still and moving heads. Lengths
# are in steps, of which this many span the brain: 2 mm each in an adult.
_STEPS_ACROSS = 85
_LAGS = (4, 9)  # filters and interpolation correlate the noise over shorter ones
_LINE_SPACING = 2
_REACH = 14  # from the head. Ghosts fade beyond it, and a wide field of view must not dilute them.
_AIR_LEVEL = 0.25  # of the brain's signal at the first echo
_LEAST_TISSUE = 0.15  # share of a line that casts a ghost along it
_CLIP = 1.5  # times the air's median, so that flow and the eyes do not count for the whole head
# The acquired part of k-space ends where the power falls this many times, within this many cycles
# per step. A scanner's filter makes that edge soft.
_EDGE_DROP, _EDGE_WIDTH = 5.0, 0.08
_NEAREST_EDGE = 0.1  # cycles per step; nearer the centre, the object's own spectrum is that steep
_NARROWEST_BAND = 0.45  # cycles per step; in a blurrier image the noise is correlated at all lags
_GROUPS, _CHANCE = 32, 5.0  # of lines, whose scatter shows what chance gives; and its multiple
_FEWEST_PAIRS = 500  # of voxels of air along an axis, for a verdict


def _lines(volume: np.ndarray, axis: int, strides: list[int]) -> np.ndarray:
    """Some of the lines along an axis, with that axis last."""
    kept = tuple(slice(None, None, 1 if n == axis else by) for n, by in enumerate(strides))
    return np.ascontiguousarray(np.moveaxis(volume[kept], axis, -1))


def _air_in_line(first: np.ndarray, level: float, step: int) -> np.ndarray:
    """Where lines through the head run in the air near it, clear of its edge."""
    tissue = scipy.ndimage.uniform_filter1d(first, 4 * step + 1, mode="wrap") > _AIR_LEVEL * level
    at_edge = scipy.ndimage.maximum_filter(tissue, (3, 3, 2 * step - 1), mode="wrap")
    near = scipy.ndimage.maximum_filter1d(tissue, 2 * _REACH * step + 1, mode="wrap")
    return near & ~at_edge & (tissue.mean(-1, keepdims=True) > _LEAST_TISSUE)


def _less_neighbours(lines: np.ndarray) -> np.ndarray:
    """This removes dim tissue that was taken for air, as that is smooth across the lines."""
    return lines - sum(np.roll(lines, n, axis) for axis in (0, 1) for n in (1, -1)) / 4


def _taper(spectra: np.ndarray, step: int) -> np.ndarray:
    """An arch over the acquired part of k-space, whose ends would ring as a movement does."""
    power, k = np.mean(np.abs(spectra) ** 2, 0), step * scipy.fft.fftfreq(spectra.shape[-1])
    window = 1 + 2 * round(_EDGE_WIDTH / k[1])
    edges = k[scipy.ndimage.maximum_filter1d(power, window, mode="wrap") > _EDGE_DROP * power]
    low = edges[edges < -_NEAREST_EDGE].max(initial=-0.5)
    high = edges[edges > _NEAREST_EDGE].min(initial=0.5)
    return np.sin(np.pi * np.clip((k - low) / (high - low), 0, 1)).astype(np.float32)


def _correlations(lines: np.ndarray) -> np.ndarray:
    """The circular autocorrelation, summed over each group of lines: (groups, lags)."""
    power = np.abs(scipy.fft.fft(lines)) ** 2
    return scipy.fft.ifft([part.sum(0, float) for part in np.array_split(power, _GROUPS)])


def _wave_amplitude(lines: np.ndarray, air: np.ndarray, step: int) -> float | None:
    """The amplitude of the one wave that would correlate the air as strongly."""
    lags, used = np.arange(_LAGS[0] * step, _LAGS[1] * step + 1), air.any(-1)
    if 2 * lags[-1] > air.shape[-1] or not used.any():
        return None
    air = air[used]
    pairs = _correlations(air.astype(np.float32)).real
    if pairs[:, lags].sum(0).mean() < _FEWEST_PAIRS:
        return None
    spectra = scipy.fft.fft(_less_neighbours(lines)[used])
    taper = _taper(spectra, step)
    if step * np.mean(taper > 0.01) < _NARROWEST_BAND:
        return None
    lines = scipy.fft.ifft(spectra * taper)
    size = np.abs(lines) + np.float32(1e-20)
    sums = _correlations(lines * air * np.minimum(1, _CLIP * np.median(size[air]) / size))
    of_noise = (
        scipy.fft.ifft(taper**2) / np.mean(taper**2) * pairs / pairs[:, :1].clip(1) * sums[:, :1]
    )
    sums = (sums - of_noise)[:, lags]
    excess = np.sum(np.abs(sums.sum(0)) ** 2) - _CHANCE * np.sum(np.abs(sums) ** 2)
    return float((max(excess, 0) / np.sum(pairs[:, lags].sum(0) ** 2)) ** 0.25)


def ghosting(echoes: Echoes, mask: np.ndarray) -> float | None:
    """The ghosts' amplitude along the worst axis, over the signal in the brain's `mask`.

    It is measured at the middle echo. If all axes have air, what the best one has is no motion,
    and is subtracted. None if the air was cropped away or blanked.
    """
    middle = len(echoes.times) // 2
    volumes = echoes.magnitude[0], echoes.magnitude[middle], echoes.phase[middle], mask
    spacing = np.array(echoes.geometry.voxel_size)
    voxels = np.max(spacing * Box.around(mask, 0).shape) / _STEPS_ACROSS / spacing
    steps, strides = (np.rint(n * voxels).clip(1).astype(int).tolist() for n in (1, _LINE_SPACING))
    amplitudes = []
    for axis, step in enumerate(steps):
        first, magnitude, phase, inside = (_lines(volume, axis, strides) for volume in volumes)
        if not inside.any() or not (level := np.median(magnitude[inside])):
            continue
        is_blank = (magnitude == 0) | (phase == np.roll(phase, 1, -1))
        air = _air_in_line(first, float(np.median(first[inside])), step) & ~is_blank
        lines = magnitude / level * (np.cos(phase) + 1j * np.sin(phase))
        if (amplitude := _wave_amplitude(lines, air, step)) is not None:
            amplitudes.append(amplitude)
    if not amplitudes:
        return None
    return max(amplitudes) - (min(amplitudes) if len(amplitudes) == len(steps) else 0.0)


def check_motion(echoes: Echoes, mask: np.ndarray) -> None:
    """Report the figure `ghosting`, and warn if it is high."""
    if (share := ghosting(echoes, mask)) is None:
        return
    measured("ghosting", share)
    if share > _MOST_GHOSTING:
        report(MOTION_GHOSTS, share=share)
