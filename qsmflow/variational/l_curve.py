"""Choose a regularisation weight at the corner of the L-curve."""

import logging
from collections.abc import Callable

import numpy as np
import scipy

logger = logging.getLogger("qsmflow")

_DECADES = 1.5  # searched on each side of the first guess
_POINTS = 9


def l_curve_corner(costs: Callable[[float], tuple[float, float]], guess: float) -> float:
    """The weight at which log misfit against log penalty bends most towards the origin.

    `costs` solves the problem with one weight, and returns its misfit and unweighted penalty.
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
        logger.warning("The L-curve has no corner, so the weight follows the noise instead.")
        return guess
    if best in (0, len(dense) - 1):
        logger.warning("The L-curve bends most at the end of the range searched. Check the map.")
    return float(guess * 10 ** dense[best])
