"""Whether the echoes fit their stated times.

An echo whose time is wrong misses the line by a multiple of the field itself, in all its detail.
A smooth error of that echo does not follow the field.
"""

from itertools import combinations

import numpy as np

from qsmflow.findings import Message
from qsmflow.findings.table.field_map import (
    ECHO_DUPLICATED,
    ECHO_TIME_AMBIGUOUS,
    ECHO_TIME_WRONG,
    ECHO_TIMES_SWAPPED,
    ECHO_TIMES_WRONG,
    ECHOES_REVERSED,
)
from qsmflow.qsm.fieldmap.phase_evolution import PhaseEvolution, detrending_matrix
from qsmflow.qsm.fieldmap.samples import Samples
from qsmflow.qsm.multi_echo import Echoes, name_echoes

# How these were chosen is not recorded. test_echo_faults.py checks that wrong and swapped times are
# named, and test_silence.py that real scans pass.
_NEGLIGIBLE = 0.015  # rad, as the root mean square over the mask; other times must explain more
_TOLERANCE = 0.04  # of the mean spacing, by which an echo may miss its stated time
_CONSTANT_TERMS, _PLANE_TERMS = 1, 4  # of the polynomials that are removed first
_LEAST_RISE = 1.02  # of the last echo's signal over the first's; noise moves its median far less
_LEAST_PHASE_SPREAD = 0.1  # rad; two flatter images may be equal without being copies


def copied_echo_warning(echoes: Echoes, samples: Samples) -> Message | None:
    """A warning that names two echoes with the very same phase, if there are any."""
    phase = samples.read(echoes.phase)
    for pair in combinations(range(len(phase)), 2):
        if np.array_equal(*phase[list(pair)]) and phase[pair[0]].std() > _LEAST_PHASE_SPREAD:
            return ECHO_DUPLICATED.message(echoes=name_echoes(np.array(pair)))
    return None


def reversed_echo_warning(echoes: Echoes, samples: Samples) -> Message | None:
    """A warning if the signal grows with time. The phase cannot show a reversal: it stays linear."""
    first, last = (samples.read(echoes.magnitude[n]) for n in (0, -1))
    if np.mean(last > _LEAST_RISE * first) <= 0.5:
        return None
    return ECHOES_REVERSED.message()


def _apparent_times(evolution: PhaseEvolution) -> np.ndarray | None:
    """The echoes' times up to a scale and a shift, if they explain what the stated ones miss."""
    times = evolution.times
    centring = np.eye(len(times)) - 1 / len(times)
    first_guess = np.linalg.eigh(centring @ evolution.covariance(_PLANE_TERMS) @ centring)[1][:, -1]
    # The outliers are the voxels that the stated times unwrapped wrongly.
    evolution = evolution.without_outliers(first_guess)
    with_smooth_errors = evolution.scatter * (1 + 2 * evolution.noise_leverage)
    for terms in (_CONSTANT_TERMS, _PLANE_TERMS):  # the second allows for a bipolar readout too
        covariance = centring @ evolution.covariance(terms) @ centring
        powers, patterns = np.linalg.eigh(covariance)
        with_other_times = powers[:-1].sum()
        gain = np.trace(detrending_matrix(times) @ covariance) - with_other_times
        apparent = patterns[:, -1]
        # With little field, the strongest pattern is that of the noise or of an echo's error.
        is_field = powers[-1] > 5 * powers[-2] and gain * powers[-1] > powers[-2] ** 2
        distinct = np.diff(np.sort(apparent)).min() > 0.1 * np.diff(times).min() / np.ptp(times)
        explains = with_other_times < with_smooth_errors + min(
            0.02 * gain, evolution.scatter / 2 + 1e-5
        )
        if gain > _NEGLIGIBLE**2 and is_field and distinct and explains:
            return apparent
    return None


def _calibrated_times(apparent: np.ndarray, times: np.ndarray, trusted: list[int]) -> np.ndarray:
    """The apparent times in seconds, scaled and shifted to match the `trusted` echoes' times."""
    return np.polyval(np.polyfit(apparent[trusted], times[trusted], 1), apparent)


def _milliseconds(times: np.ndarray) -> str:
    return ", ".join(f"{1000 * time:.1f}" for time in times) + " ms"


def echo_time_warning(evolution: PhaseEvolution) -> Message | None:
    """A warning that names the echoes whose phase belongs to another time, if there are any."""
    times = evolution.times
    apparent = _apparent_times(evolution)
    if apparent is None:
        return None
    tolerance = _TOLERANCE * np.diff(times).mean()
    all_echoes = list(range(len(times)))

    # The phase cannot tell which way time runs, but the signal decays.
    order = np.argsort(np.argsort(-apparent if apparent @ evolution.brightness > 0 else apparent))
    moved = np.flatnonzero(order != all_echoes)
    in_order = (
        np.abs(_calibrated_times(apparent, times[order], all_echoes) - times[order]) < tolerance
    )
    if in_order.all() and len(moved) > 0 and (np.diff(order) > 0).any():
        return ECHO_TIMES_SWAPPED.message(
            echoes=name_echoes(moved),
            fitting=_milliseconds(times[order][moved]),
            stated=_milliseconds(times[moved]),
        )

    readings = [
        _calibrated_times(apparent, times, list(pair)) for pair in combinations(all_echoes, 2)
    ]
    agreeing = [np.flatnonzero(np.abs(reading - times) < tolerance) for reading in readings]
    trusted = max(agreeing, key=len).tolist()
    wrong = np.setdiff1d(all_echoes, trusted)
    if not len(wrong):
        return None
    if len(trusted) > 2:
        fitting = _calibrated_times(apparent, times, trusted)[wrong]
        return ECHO_TIME_WRONG.message(
            echoes=name_echoes(wrong),
            stated=_milliseconds(times[wrong]),
            fitting=_milliseconds(fitting),
        )
    if len(times) == 3:
        choices = [
            f"echo {echo + 1} at {_milliseconds(reading[[echo]])}"
            for echo, reading in enumerate(reversed(readings))
            if reading[echo] > 0
        ]
        return ECHO_TIME_AMBIGUOUS.message(
            stated=_milliseconds(times), choices=", or ".join(choices)
        )
    fitting = _calibrated_times(apparent, times, [0, -1])
    return ECHO_TIMES_WRONG.message(stated=_milliseconds(times), fitting=_milliseconds(fitting))
