"""Scalar functions for kernels. Unlike the C library's, these vectorise."""

import math

import numpy as np

from qsmflow.compute.kernel import f32, inline

PI = f32(np.pi)
TWO_PI = f32(2 * np.pi)


@inline
def wrap(angle: float) -> float:
    """The equivalent angle between -π and π."""
    return angle - TWO_PI * nearest_integer(angle * (f32(1) / TWO_PI))


@inline
def nearest_integer(value: float) -> float:
    """Rounds, and stays a float. CUDA has no np.rint, and round() would not vectorise."""
    return f32(np.int32(value + math.copysign(f32(0.5), value)))  # type: ignore[arg-type]


@inline
def sine_and_cosine(angle: float) -> tuple[float, float]:
    """Both to 1e-6, from Taylor series of the half angle."""
    x = f32(0.5) * wrap(angle)
    s = x * x
    sine = f32(1 / 362880) - s * f32(1 / 39916800)
    sine = x * (f32(1) - s * (f32(1 / 6) - s * (f32(1 / 120) - s * (f32(1 / 5040) - s * sine))))
    cosine = f32(1 / 720) - s * (f32(1 / 40320) - s * (f32(1 / 3628800) - s * f32(1 / 479001600)))
    cosine = f32(1) - s * (f32(0.5) - s * (f32(1 / 24) - s * cosine))
    return f32(2) * sine * cosine, f32(1) - f32(2) * sine * sine
