"""Eddy currents and bipolar readouts add a smooth phase of their own to some echoes.

An error that grows in proportion to time looks like a field, so the data alone cannot tell which
echoes are right. The explanation with the fewest different errors, and the smallest, is taken.
Only what is off the line through the right echoes is removed, and a true field never is.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from qsmflow.findings import corrected, report
from qsmflow.findings.table.field_map import ECHO_PHASE_ERROR, ECHO_PHASE_ERROR_AMBIGUOUS
from qsmflow.qsm.field import radians_per_ppm
from qsmflow.qsm.fieldmap.phase_evolution import PhaseEvolution
from qsmflow.qsm.fieldmap.samples import wrapped
from qsmflow.qsm.multi_echo import Echoes, name_echoes

# How these were chosen is not recorded. test_echo_faults.py checks them on simulated errors of any
# echo, and on noisy scans that need no correction.
_NEGLIGIBLE = 0.04  # rad, as the root mean square over the mask; a smaller error is left
_MOST_TURNS = 3.5  # of the mean field in the first interval, among the lines that are tried
# A line's cost for each distinct error that it leaves, and for each turn of its mean field.
_COST_OF_AN_ERROR, _COST_OF_A_TURN = 5.0, 1.0
_LARGEST_SHADING = 0.005  # ppm; a warning if blaming the wrong echo could shade the field more


def _distances(errors: np.ndarray) -> np.ndarray:
    """Between each two echoes' coefficients, of which the first is an angle."""
    apart = errors[:, None] - errors
    apart[..., 0] = wrapped(apart[..., 0])
    return np.linalg.norm(apart, axis=-1)


def _simplest_slope(smooth: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
    """Of the lines through two echoes, the one that leaves the fewest and smallest errors."""
    earlier = np.tri(len(times), k=-1, dtype=bool)
    apart, between = smooth[:, None] - smooth, times[:, None] - times
    candidates = []
    for first, second in combinations(range(len(times)), 2):
        interval = between[second, first]
        slope = apart[second, first] / interval
        shapes = ((apart[..., 1:] - between[..., None] * slope[1:]) ** 2).sum(-1)
        most = int(_MOST_TURNS * interval)
        turns = 2 * np.pi * np.arange(-most, most + 1)
        means = (wrapped(apart[second, first, 0]) + turns) / interval
        squares = shapes + wrapped(apart[..., 0] - means[:, None, None] * between) ** 2
        # How far each echo's error is from every earlier one's.
        nearest = np.where(earlier, squares, np.inf).min(-1)[:, 1:] / tolerance**2
        costs = (np.log1p(nearest) + _COST_OF_AN_ERROR * nearest / (1 + nearest)).sum(-1)
        costs += _COST_OF_A_TURN * np.abs(means) / (2 * np.pi)
        candidates.append((costs.min(), np.r_[means[costs.argmin()], slope[1:]]))
    return min(candidates, key=lambda candidate: candidate[0])[1]


def _echo_errors(
    smooth: np.ndarray, times: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each echo's error, and a number that is the same for the echoes that share one."""
    errors = smooth - times[:, None] * _simplest_slope(smooth, times, tolerance)
    groups = np.arange(len(times))
    for echo, distances in enumerate(_distances(errors)[1:], 1):
        if distances[:echo].min() < tolerance:
            groups[echo] = groups[distances[:echo].argmin()]
    errors[:, 0] = errors[groups, 0] + wrapped(errors[:, 0] - errors[groups, 0])
    # The slope is fitted again to all echoes, with one offset for each group.
    members = groups[:, None] == np.unique(groups)
    slope = np.linalg.lstsq(np.c_[times, members], errors)[0][0]
    errors -= times[:, None] * slope
    right = groups == np.bincount(groups).argmax()
    errors -= errors[right].mean(0)
    errors[:, 0] = wrapped(errors[:, 0])
    errors[right] = 0
    return errors, groups


def _describe(wrong: np.ndarray, groups: np.ndarray) -> str:
    if len(set(groups)) == 2 and len(wrong) > 1:
        return (
            f"A smooth phase difference between {name_echoes(wrong)} and the others, as a bipolar "
            "readout causes, was fitted with a polynomial and removed."
        )
    return (
        f"The smooth phase error of {name_echoes(wrong)}, relative to the line in time through "
        "the other echoes, was fitted with a polynomial and removed."
    )


def without_echo_errors(
    echoes: Echoes, evolution: PhaseEvolution, allowance: float, *, correct: bool
) -> Echoes:
    """Three echoes or more, put on one line in time. Those that are on one are left alone.

    `allowance` is the error in radians that other corrections are known to leave. If the
    correction is not `correct`, the errors get a warning.
    """
    times = (evolution.times - evolution.times[0]) / echoes.unwrapping_time
    noise = 2 * evolution.noise_leverage * evolution.scatter / (len(times) - 2)
    tolerance = np.sqrt(_NEGLIGIBLE**2 + allowance**2 + 4 * max(noise, 0))
    errors, groups = _echo_errors(evolution.smooth, times, tolerance)
    wrong = np.flatnonzero(errors.any(1))
    if not len(wrong):
        return echoes
    if not correct:
        report(ECHO_PHASE_ERROR, echoes=name_echoes(wrong))
        return echoes
    phase = echoes.phase.copy()
    for echo in wrong:
        phase[echo] -= evolution.polynomials.volume(evolution.mixing @ errors[echo])
    corrected("correct_echoes", _describe(wrong, groups))

    # Ramps, however they are shared out, only add a background field.
    span = radians_per_ppm(echoes.field_strength, echoes.times[-1] - echoes.times[0])
    shading = 2 * np.linalg.norm(errors[:, 4:], axis=1).max() / span
    if len(set(groups)) == len(times) - 1 and shading > _LARGEST_SHADING:
        report(ECHO_PHASE_ERROR_AMBIGUOUS, echoes=name_echoes(wrong), shading=shading)
    return replace(echoes, phase=phase)
