"""Choose a regularisation weight at the corner of the L-curve."""

from collections.abc import Callable

import numpy as np
import scipy

from qsmflow.findings import report
from qsmflow.findings.table.susceptibility import L_CURVE_AT_LIMIT, L_CURVE_NO_CORNER

_DECADES = 1.5  # searched on each side of the first guess
_POINTS = 9


def l_curve_corner(costs: Callable[[float], tuple[float, float]], guess: float) -> float | None:
    """The weight at which log misfit against log penalty bends most towards the origin.

    `costs` solves the problem with one weight, and returns its misfit and unweighted penalty.
    The result is None, with a warning, if the curve has no corner.
    """
    exponents = np.linspace(-_DECADES, _DECADES, _POINTS)
    points = np.array([costs(guess * 10**exponent) for exponent in exponents.tolist()])
    curve = scipy.interpolate.CubicSpline(exponents, np.log(np.maximum(points, 1e-30)))
    # Curvature at the ends would come from the spline's end conditions, not from the data.
    dense = np.linspace(exponents[1], exponents[-2], 121)
    (dx, dy), (ddx, ddy) = curve(dense, 1).T, curve(dense, 2).T
    curvature = (dx * ddy - dy * ddx) / (dx**2 + dy**2 + 1e-12) ** 1.5
    best = int(curvature.argmax())
    if curvature[best] <= 0:
        report(L_CURVE_NO_CORNER)
        return None
    if best in (0, len(dense) - 1):
        report(L_CURVE_AT_LIMIT)
    return float(guess * 10 ** dense[best])
