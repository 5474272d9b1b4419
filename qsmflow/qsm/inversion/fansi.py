"""FANSI with TV or TGV, its linear variants, and its weak-harmonic forms."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from qsmflow.compute.box import Box
from qsmflow.compute.morphology import interior
from qsmflow.parameters import Parameters, max_iterations, tolerance
from qsmflow.qsm.field import Field, Solution
from qsmflow.qsm.inversion import settings
from qsmflow.qsm.inversion.admm.solver import CHANGE, Admm, Problem, l_curve_alpha
from qsmflow.qsm.weights import alpha_for, data_weights, edge_strength, signal_voids

# The most that an edge of the magnitude divides α by. A lesion has no signal and is all edges, so
# without a limit nothing would hold its value. How this one was chosen is not recorded.
_MOST_EASING = 5.0


@dataclass(frozen=True, kw_only=True)
class FansiTvParameters(Parameters):
    nonlinear: ClassVar[bool] = True

    alpha: float | None = settings.alpha()
    l_curve: bool = settings.l_curve()
    weighted: bool = settings.weighted()
    edge_fraction: float | None = settings.edge_fraction(0.0)
    tolerance: float = tolerance(0.005, CHANGE)
    max_iterations: int = max_iterations(300)


@dataclass(frozen=True, kw_only=True)
class FansiTgvParameters(FansiTvParameters):
    second_order: float = settings.second_order(5.0)


@dataclass(frozen=True, kw_only=True)
class LinearTvParameters(FansiTvParameters):
    nonlinear: ClassVar[bool] = False


@dataclass(frozen=True, kw_only=True)
class LinearTgvParameters(FansiTgvParameters):
    nonlinear: ClassVar[bool] = False


@dataclass(frozen=True, kw_only=True)
class HarmonicTvParameters(FansiTvParameters):
    edge_fraction: float | None = settings.edge_fraction(None)
    harmonic_weight: float = settings.harmonic_weight(150.0)


@dataclass(frozen=True, kw_only=True)
class HarmonicTgvParameters(HarmonicTvParameters, FansiTgvParameters):
    pass


def _build_problem(
    field: Field, box: Box, weights: np.ndarray, parameters: FansiTvParameters
) -> Problem:
    mask = box.embed(field.mask, bool)
    weights = box.embed(weights if parameters.weighted else field.mask)
    problem = Problem(box.embed(field.values), mask, weights, field.geometry)
    if parameters.nonlinear:
        problem = replace(problem, radians_per_ppm=settings.phase_scale(field))
    if isinstance(parameters, FansiTgvParameters):
        problem = replace(problem, second_order=parameters.second_order)
    if isinstance(parameters, HarmonicTvParameters):
        # A background that was free within a void would swallow the lesion's whole field.
        trust = np.maximum(weights, box.embed(signal_voids(field, box.extract(weights))))
        beta = parameters.harmonic_weight * trust**2 * interior(mask)
        problem = replace(problem, harmonic_weights=beta)
    if parameters.edge_fraction:
        strength = box.embed(edge_strength(field, parameters.edge_fraction))
        problem = replace(problem, edge_weights=1 / np.clip(strength, 1, _MOST_EASING))
    return problem


def fansi(field: Field, parameters: FansiTvParameters) -> Solution:
    """min ½‖W (exp(i k Dχ) − exp(i k f))‖²/k² + α R(χ), with k the radians per ppm.

    The class of the parameters chooses R, the linear data term and the harmonic field.
    """
    box = field.padded_box()
    weights, error = data_weights(field)
    edges = settings.edge_fraction_for(field, parameters.edge_fraction)
    parameters = replace(parameters, edge_fraction=edges)
    problem = _build_problem(field, box, weights, parameters)
    stop = (parameters.tolerance, parameters.max_iterations)
    alpha, corner = parameters.alpha, None
    if alpha is None:
        alpha = alpha_for(error, field.geometry)
        if parameters.l_curve:
            corner = l_curve_alpha(problem, alpha, *stop)
    alpha = corner or alpha
    solver = Admm(problem, alpha)
    convergence = solver.run("Dipole inversion", *stop)
    chi = box.extract(solver.chi) * field.mask
    return Solution(
        chi,
        field.mask,
        replace(parameters, alpha=alpha, l_curve=corner is not None),
        convergence,
        box.extract(solver.residual()),
    )
