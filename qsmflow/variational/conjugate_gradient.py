"""Preconditioned conjugate gradients on the voxels of some runs."""

from collections.abc import Callable

import numpy as np

from qsmflow.compute.box import Runs
from qsmflow.compute.vector import combine, dot
from qsmflow.variational.stopping import Monitor, relative

Operator = Callable[[np.ndarray], np.ndarray]

RESIDUAL = "relative residual"
_ROUNDING = 1e-6


def conjugate_gradient(
    apply: Operator,
    rhs: np.ndarray,
    monitor: Monitor,
    runs: Runs | None = None,
    precondition: Operator | None = None,
) -> np.ndarray:
    """Solve A x = rhs from x = 0, for a symmetric positive semi-definite A.

    The operators may return the same buffer on every call. Outside the runs, x stays zero.
    """
    runs = runs or Runs.between(0, rhs.size)
    solution, direction, residual = np.zeros_like(rhs), np.zeros_like(rhs), rhs.copy()
    initial, former = dot(runs, rhs, rhs), 0.0
    monitor.report(relative(initial, initial))
    for _ in monitor:
        step = precondition(residual) if precondition else residual
        current = dot(runs, residual, step)
        combine(runs, direction, current / former if former else 0.0, step, 1.0)
        image = apply(direction)
        curvature = dot(runs, direction, image)
        if curvature <= 0:  # what is left lies in the null space, up to rounding
            break
        combine(runs, solution, 1.0, direction, current / curvature)
        combine(runs, residual, 1.0, image, -current / curvature)
        former = current
        monitor.report(relative(dot(runs, residual, residual), initial))
        if monitor.value < _ROUNDING:  # past this, a singular problem would drift away
            break
    return solution
