"""Whether a field agrees with the direction that B0 is said to have."""

import numpy as np

from qsmflow.findings import Message
from qsmflow.findings.table.susceptibility import B0_DIRECTION_WRONG
from qsmflow.qsm.checks.magic_angle import DirectionalPower, hemisphere
from qsmflow.qsm.field import Field
from qsmflow.qsm.weights import with_signal

# The depth of a valley is in nepers of power. Heads have 0.5 or more, and chance gives about half.
# test_field_checks.py checks that a true axis is named, and that noise names none.
_SHALLOWEST_VALLEY = 0.3
_CHANCE_DEPTH = 40.0  # over the root of the number of frequencies; the limit for a small object
_BETTER_FACTOR = 2.0  # times the depth at the stated axis
# In degrees: a smaller tilt is not reported, and a direction this near a world axis is named as it.
_SMALLEST_TILT, _ROUNDED_TO_AXIS = 12.0, 5.0


def _cosine(degrees: float) -> float:
    return float(np.cos(np.radians(degrees)))


def _deepest_valley(power: DirectionalPower, axes: np.ndarray) -> np.ndarray:
    return axes[power.flanks(axes).mean(0).argmax()]


def better_axis(field: Field) -> np.ndarray | None:
    """A direction of B0, along the array's axes, that fits far better than the field's own."""
    mask = with_signal(field.mask, field.magnitude)
    power = DirectionalPower.of(field.values, mask, field.geometry.voxel_size, evened=True)
    if power is None:
        return None
    own, fine = np.array(field.geometry.b0_direction), hemisphere(8000)
    best = _deepest_valley(power, hemisphere(200))
    best = _deepest_valley(power, fine[np.abs(fine @ best) > _cosine(9)])
    flanks = power.flanks(best)
    least = max(_SHALLOWEST_VALLEY, _CHANCE_DEPTH / power.counts.sum() ** 0.5)
    is_valley = flanks.mean() > least and flanks.min() > least / 2
    is_better = flanks.mean() > _BETTER_FACTOR * power.flanks(own).mean()
    return best if is_valley and is_better and abs(best @ own) < _cosine(_SMALLEST_TILT) else None


def b0_axis_warning(field: Field, directions: np.ndarray) -> Message | None:
    """A warning that names a better direction of B0 in world axes, if there is one."""
    if (best := better_axis(field)) is None:
        return None
    world = directions @ best
    nearest = np.abs(world).argmax()
    if abs(world[nearest]) > _cosine(_ROUNDED_TO_AXIS):
        world = np.eye(3)[nearest]
    world *= np.sign(world[nearest])
    angle = np.degrees(np.arccos(abs(world @ directions @ field.geometry.b0_direction)))
    numbers = " ".join(f"{x:g}" for x in world.round(2) + 0)
    return B0_DIRECTION_WRONG.message(angle=angle, numbers=numbers)
