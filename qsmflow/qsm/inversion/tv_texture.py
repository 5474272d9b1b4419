"""Susceptibility as sharp sources plus fine texture.

Tissue has a few strong sources with sharp edges, texture everywhere, and frequency shifts that no
χ explains. Total variation finds the sources, and only it can fill in their spectrum on the cone.
It is made strong enough to ignore the shifts, which flattens the texture too. A Wiener filter then
takes the texture from the field that the sources leave.

Every weight, width and penalty here is in millimetres, and none follows the noise of a usable scan.
So all protocols pose one problem and take the same steps towards its solution.
benchmarks/qsm_constants.py shows how the scores move with each constant.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qsmflow.compute.box import Box
from qsmflow.compute.device import to_device, to_host
from qsmflow.compute.morphology import interior
from qsmflow.compute.separable import blurred_samples
from qsmflow.compute.threads import in_slabs
from qsmflow.parameters import Parameters, max_iterations, setting, tolerance
from qsmflow.qsm.field import Field, Solution, length_scale
from qsmflow.qsm.inversion import settings
from qsmflow.qsm.inversion.admm.solver import CHANGE, Admm, Problem, l_curve_alpha
from qsmflow.qsm.inversion.texture import add_texture
from qsmflow.qsm.weights import MODEL_ERROR, VOID_WEIGHT, data_weights, edge_strength
from qsmflow.variational.noise import robust_spread
from qsmflow.variational.stopping import Convergence, Monitor

# These were chosen on the 2016 challenge's brain under five protocols, and on simulated heads.
_TISSUE_ALPHA = 0.0034  # ppm mm
_TISSUE_SHIFTS = 0.005  # ppm; what no χ explains of that brain's field
_HARMONIC_WEIGHT = 70.0  # mm⁴
_EDGE_PER_ALPHA = 11.0  # 1/mm²; gives the slope from which an edge is favoured
_EDGE_WIDTH = 1.0  # mm
_FAVOUR = 0.9  # the share of its cost that a steep edge is spared; 1 would leave it unbounded
_MAGNITUDE_EASING = 6.0  # the most that an edge of the magnitude divides α by
# A phantom has no shifts, and needs less than tissue's α. α falls once the residual, at a blur of this
# width, is under this spread. That brain's is 1.4 times as large, at 1 mm and at 2 mm.
_TISSUE_RESIDUAL, _RESIDUAL_WIDTH = 0.0008, 2.0  # ppm and mm
# Noise alone needs this α per voxel size. At 1 mm it passes tissue's below an SNR of about 3.
_ALPHA_PER_NOISE = 0.2
# These two were chosen on the same scans, for the fewest iterations.
_PENALTIES = (45.0, 15.0)  # μ₁/α in mm/ppm, and μₕ in mm⁴
_REVISIONS = (3, 6, 9, 12)  # the iterations after which α and the edges are revised
# A haematoma makes any change look small beside χ, long before the nuclei have settled.
_FEWEST_ITERATIONS = 16
# A lesion with no signal gains its value slowly, so its growth counts this many times towards the
# change. That was chosen on simulated bleeds, to fade them no more than `wh-fansi-tv` does.
_VOID_GROWTH = 20.0


@dataclass(frozen=True, kw_only=True)
class TvTextureParameters(Parameters):
    alpha: float | None = settings.alpha(
        f"{_TISSUE_ALPHA} for tissue; less for a phantom or a small animal"
    )
    l_curve: bool = settings.l_curve()
    weighted: bool = settings.weighted()
    edge_fraction: float | None = settings.edge_fraction(None)
    harmonic_weight: float | None = settings.harmonic_weight(None)
    texture_damping: float = setting(
        0.04, "power of the shifts that no susceptibility explains, over that of the texture; "
        "higher gives a smoother map", above=0,
    )  # fmt: skip
    tolerance: float = tolerance(0.025, CHANGE)
    max_iterations: int = max_iterations(300)


def _build_problem(
    field: Field, box: Box, weights: np.ndarray, parameters: TvTextureParameters
) -> Problem:
    assert parameters.harmonic_weight is not None
    mask, easing = box.embed(field.mask, bool), None
    if parameters.edge_fraction:
        strength = box.embed(edge_strength(field, parameters.edge_fraction))
        easing = in_slabs(lambda s: 1 / np.clip(s**2, 1, _MAGNITUDE_EASING), strength)
    return Problem(
        box.embed(field.values),
        mask,
        weights,
        field.geometry,
        field.radians_per_ppm,
        # Were it to fall with the data's weight, the background would swallow a haematoma's field.
        harmonic_weights=np.float32(parameters.harmonic_weight) * interior(mask),
        edge_weights=easing,
    )


def _alpha_rule(problem: Problem, noise: float, scale: float) -> Callable[[np.ndarray], float]:
    """α for a given model of the field: tissue's, unless the model leaves less than tissue would."""
    geometry, measured = problem.geometry, problem.weights > VOID_WEIGHT
    sigma = geometry.voxels(_RESIDUAL_WIDTH * scale)
    share = blurred_samples(measured, sigma)
    deep = share >= 0.8 * share.max()
    least = max(_ALPHA_PER_NOISE * noise * geometry.mean_voxel_size, MODEL_ERROR * scale)

    def alpha_for(model: np.ndarray) -> float:
        residual = in_slabs(lambda f, g, m: (f - g) * m, problem.field, model, measured)
        spread = robust_spread(blurred_samples(residual, sigma)[deep])
        # Squared, as a phantom's residual is α's own doing, and would only fall in step with it.
        return max(_TISSUE_ALPHA * min(spread / _TISSUE_RESIDUAL, 1) ** 2 * scale, least)

    return alpha_for


def _find_sources(
    problem: Problem, parameters: TvTextureParameters, noise: float, scale: float
) -> tuple[np.ndarray, float, Convergence]:
    """Revise α and the edges a few times, and then solve the problem that they pose.

    Favouring the edges found so far gives strong sources back their amplitude.
    """
    alpha_for = _alpha_rule(problem, noise, scale)
    penalties = (_PENALTIES[0] * scale, _PENALTIES[1] * scale**4)
    solver = Admm(problem, parameters.alpha or _TISSUE_ALPHA * scale, penalties)
    void = to_device((problem.mask & (problem.weights < VOID_WEIGHT)).view(np.uint8))
    limit = parameters.max_iterations
    fewest = min(_FEWEST_ITERATIONS, limit)
    monitor = Monitor("Dipole inversion", CHANGE, parameters.tolerance, limit, fewest)
    for iteration in monitor:
        if iteration - 1 in _REVISIONS:
            alpha = alpha_for(to_host(solver.model))
            if parameters.alpha is None and alpha != solver.alpha:
                solver.set_alpha(alpha)
            if iteration - 1 > _REVISIONS[0]:
                slope = _EDGE_PER_ALPHA * alpha / scale**2
                solver.favour_edges(slope, _FAVOUR, _EDGE_WIDTH * scale)
        monitor.report(solver.step(void, _VOID_GROWTH))
    # χ is a view of all the solver's arrays, which the texture's can replace.
    return to_host(solver.chi).copy(), solver.alpha, monitor.outcome


def tv_texture(field: Field, parameters: TvTextureParameters) -> Solution:
    """Weak-harmonic FANSI with reweighted TV, plus the texture in what that leaves of the field."""
    box = field.padded_box()
    scale = length_scale(field.mask, field.geometry)
    weights, noise = data_weights(field, _TISSUE_SHIFTS)
    weights = box.embed(weights if parameters.weighted else field.mask)
    parameters = replace(
        parameters,
        edge_fraction=settings.edge_fraction_for(field, parameters.edge_fraction),
        harmonic_weight=parameters.harmonic_weight or _HARMONIC_WEIGHT * scale**4,
    )
    problem = _build_problem(field, box, weights, parameters)
    corner = None
    if parameters.l_curve and parameters.alpha is None:
        stop = (parameters.tolerance, parameters.max_iterations)
        corner = l_curve_alpha(problem, noise * scale, *stop)
        parameters = replace(parameters, alpha=corner or noise * scale)
    sources, alpha, convergence = _find_sources(problem, parameters, noise, scale)
    guide = None
    if parameters.edge_fraction and field.magnitude is not None:
        guide = box.embed(field.magnitude)
    chi, residual = add_texture(problem, sources, guide, noise, parameters.texture_damping, scale)
    used = replace(parameters, alpha=alpha, l_curve=corner is not None)
    return Solution(box.extract(chi), field.mask, used, convergence, box.extract(residual))
