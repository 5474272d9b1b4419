"""Some scanners and coil combinations subtract one echo's phase from all echoes.

That removes the offset, but also the field's own phase at that echo. The phase then counts from
that echo's time, and what is left at TE = 0 has all the field's detail.
"""

import numpy as np

from qsmflow.qsm.fieldmap.samples import Samples, mean_angle, wrapped
from qsmflow.qsm.multi_echo import Echoes

# An echo's spread of phase, over what the field gives it. Four real scans have 0.99 or more.
_FLATTEST = 0.1


def _spread(phase: np.ndarray) -> np.ndarray:
    """The median distance of each row's angles from their mean."""
    centre = mean_angle(phase, np.ones_like(phase))
    return np.median(np.abs(wrapped(phase - centre[..., None])), -1)


def reference_echo(echoes: Echoes, samples: Samples) -> int | None:
    """The echo whose phase is flat although the field is not, if there is one."""
    if len(echoes.times) == 1:
        return None
    phase = samples.read(echoes.phase)
    # A wrapped phase's spread stops growing, so no more than the first interval's is expected.
    shares = np.minimum(np.divide(echoes.times, echoes.unwrapping_time), 1)
    flat = np.flatnonzero(_spread(phase) < _FLATTEST * shares * _spread(phase[1] - phase[0]))
    return int(flat[0]) if len(flat) == 1 else None
