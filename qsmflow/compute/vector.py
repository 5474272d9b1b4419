"""Vector arithmetic on the voxels of some runs, with sums in float64."""

import numpy as np

from qsmflow.compute.kernel import Flat, kernel, summed_kernel


@summed_kernel
def dot(i: int, first: Flat, second: Flat) -> float:
    """⟨first, second⟩"""
    return first[i] * second[i]


@kernel
def combine(i: int, target: Flat, keep: float, source: Flat, add: float) -> None:
    """target ← keep · target + add · source"""
    target[i] = keep * target[i] + add * source[i]


def squared_norm(values: np.ndarray) -> float:
    """‖values‖² of a real or complex array, summed in float64."""
    return float((np.abs(values).astype(float) ** 2).sum())
