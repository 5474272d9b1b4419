"""Over-relaxed ADMM for dipole inversion, in every form that FANSI takes.

    min  data(Dχ + h)  +  α R(χ)  +  ½‖√β Δh‖²

R is TV or TGV, and h is a nearly harmonic field that is left out when β is not given.
"""

import math
from dataclasses import dataclass

import numpy as np

from qsmflow.compute import fft
from qsmflow.compute.arrays import staggered_zeros
from qsmflow.compute.box import Runs
from qsmflow.compute.device import to_device
from qsmflow.compute.threads import in_slabs
from qsmflow.compute.vector import combine
from qsmflow.qsm.field import Geometry
from qsmflow.qsm.inversion.admm import kernels as steps
from qsmflow.qsm.inversion.admm.spectral import SpectralSolver
from qsmflow.variational.differences import stencil_of
from qsmflow.variational.l_curve import l_curve_corner
from qsmflow.variational.stopping import Convergence, Monitor, relative

CHANGE = "relative change per iteration"
# The penalties on 1 mm voxels, with the data's at 1: μ₁/α₁, μ₀/(μ₁ α₀/α₁) and μₕ.
# They set the speed of convergence, not the solution.
_GRADIENT_PENALTY = (140.0, 60.0)  # without and with the harmonic field
_SECOND_ORDER_PENALTY = 3.0
_HARMONIC_PENALTY = 0.5


@dataclass(frozen=True, eq=False)
class Problem:
    """Arrays in a box whose outer layer lies outside the mask."""

    field: np.ndarray
    mask: np.ndarray
    weights: np.ndarray
    geometry: Geometry
    radians_per_ppm: float | None = None  # None makes the data term linear
    second_order: float | None = None  # α₀/α₁ in mm; None makes R the total variation
    harmonic_weights: np.ndarray | None = None  # β
    edge_weights: np.ndarray | None = None


class Admm:
    """The variables of one problem at one α."""

    def __init__(
        self, problem: Problem, alpha: float, penalties: tuple[float, float] | None = None
    ) -> None:
        """`penalties` replaces the usual μ₁/α₁ and μₕ, which follow the voxel size."""
        self.problem, self.alpha = problem, alpha
        shape, geometry = problem.field.shape, problem.geometry
        order = 2 if problem.second_order else 1
        harmonic = int(problem.harmonic_weights is not None)
        self._field = to_device(problem.field)
        spare = staggered_zeros(self._field, 9 + 15 * (order - 1) + 3 * harmonic)

        def zeros(count: int) -> list[np.ndarray]:
            return [spare.pop() for _ in range(count)]

        self.chi, self.model, self._multiplier = zeros(3)
        self._chi_pull, self._data_pull, self._former_chi_pull = zeros(3)
        self.favoured: list[np.ndarray] = []
        self._p, self._q = zeros(3), zeros(6 * (order - 1))
        self.slopes, self._slope_pull, self._former_slope_pull = (
            zeros(3 * (order - 1)) for _ in range(3)
        )
        self._sources, self._source_pull, self._source_multiplier = (
            zeros(harmonic) for _ in range(3)
        )

        h = geometry.mean_voxel_size
        penalties = penalties or (_GRADIENT_PENALTY[harmonic] * h, _HARMONIC_PENALTY * h**4)
        first = alpha * penalties[0]
        self._penalties = (first, first * _SECOND_ORDER_PENALTY * h * (problem.second_order or 0))[
            :order
        ]
        self._harmonic_penalty = penalties[1] * harmonic
        self._solver = SpectralSolver(shape, geometry, self._penalties, self._harmonic_penalty)
        if problem.harmonic_weights is not None:
            share = in_slabs(lambda b: b / (b + self._harmonic_penalty), problem.harmonic_weights)
            self._share = to_device(share)

        # R starts no difference in the last layers, so no difference has to wrap around the box.
        easing = np.float32(1) if problem.edge_weights is None else problem.edge_weights
        radius = in_slabs(lambda e: np.float32(alpha / first) * e, np.broadcast_to(easing, shape))
        radius[-1] = radius[:, -1] = radius[:, :, -1] = 0
        self._radius = to_device(radius.astype(np.float32, copy=False))
        self._squared_weights = to_device(in_slabs(np.square, problem.weights))
        self._mask = to_device(problem.mask.astype(np.uint8))
        self._count, self._growth = np.count_nonzero(problem.mask), 0.0
        self._grid = stencil_of(shape, geometry.voxel_size)
        self._in_mask = Runs.covering(problem.mask)
        self._whole = Runs.between(0, self.chi.size)
        self._but_last = Runs.between(0, self.chi.size - self.chi[0].size)

    def set_alpha(self, alpha: float) -> None:
        """Go on from here at another α. The penalties follow it, and the multipliers stay."""
        ratio, self.alpha = alpha / self.alpha, alpha
        self._penalties = tuple(ratio * penalty for penalty in self._penalties)
        self._solver.scale_penalties(ratio)
        for scaled_multiplier in (*self._p, *self._q):
            scaled_multiplier /= ratio

    def favour_edges(self, slope: float, share: float, width: float) -> None:
        """Replace TV's |∇χ| by |∇χ| − b·∇χ, where b points up the edges of the present χ.

        b is `share` long on edges much steeper than `slope`, and vanishes where χ is flat. So an
        edge that has been found costs little to grow, while any other change costs as much as ever.
        The edges are found at a blur of σ = `width` mm, to which the voxel's own blur counts.
        """
        self.favoured = self.favoured or staggered_zeros(self._field, 3)
        passes = []
        for stride, h in zip(self._grid[0], self.problem.geometry.voxel_size, strict=True):
            variance = (width / h) ** 2 - 1 / 6  # less that of a difference of two voxels
            count = max(math.ceil(1.5 * variance), 0)
            passes += [(stride, variance / count) for _ in range(count)]
        self._chi_pull[-1] = 0  # it is free between iterations
        smooth, spare = self.chi, (self._chi_pull, self.favoured[0])
        for remaining, (stride, variance) in zip(reversed(range(len(passes))), passes, strict=True):
            steps.smooth_along(self._but_last, spare[remaining % 2], smooth, stride, variance)
            smooth = spare[remaining % 2]
        steps.uphill(self._but_last, self.favoured, smooth, slope, share, self._grid)

    def _update_multipliers(self) -> None:
        problem, box, grid = self.problem, self._but_last, self._grid
        data = (self._data_pull, self._multiplier, self.model, self._field, self._squared_weights)
        if problem.radians_per_ppm is None:
            steps.linear_data_step(self._in_mask, *data)
        else:
            steps.nonlinear_data_step(self._in_mask, *data, float(problem.radians_per_ppm))
        if self._sources:
            arrays = (*self._source_pull, *self._source_multiplier, *self._sources, self._share)
            steps.harmonic_step(self._in_mask, *arrays, self._harmonic_penalty)
        if problem.second_order:
            ratio = problem.second_order * self._penalties[0] / self._penalties[1]
            duals = (self._p, self._q)
            steps.tgv_step(box, *duals, self.chi, self.slopes, self._radius, ratio, grid)
            pulls = (self._slope_pull, self._former_slope_pull)
            steps.slope_pull(self._whole, *pulls, *duals, self._penalties, grid)
        elif self.favoured:
            steps.favouring_tv_step(box, self._p, self.chi, self._radius, self.favoured, grid)
        else:
            steps.tv_step(box, self._p, self.chi, self._radius, grid)
        steps.chi_pull(
            self._whole, self._chi_pull, self._former_chi_pull, self._p, self._penalties[0], grid
        )

    def _advance(self, variable: np.ndarray, spectrum: np.ndarray, runs: Runs) -> np.ndarray:
        change = fft.inverse(spectrum, variable.shape)
        combine(runs, variable, 1.0, change, float(steps.RELAXATION))
        return change

    def _scatter(self, volume: np.ndarray) -> float:
        """The sum of squares about the mean over the mask. The data cannot determine that mean."""
        runs, mask = self._in_mask, self._mask
        total = steps.masked_sum(runs, volume, mask)
        return max(steps.masked_product(runs, volume, volume, mask) - total**2 / self._count, 0.0)

    def step(self, watched: np.ndarray | None = None, times: float = 1.0) -> float:
        """One iteration. Returns the change of χ relative to χ.

        It is at least `times` the relative growth of χ on the voxels where `watched` is 1.
        """
        self._update_multipliers()
        chi, data = fft.forward(self._chi_pull), fft.forward(self._data_pull)
        slopes = [fft.forward(pull) for pull in self._slope_pull]
        sources = [fft.forward(pull) for pull in self._source_pull]
        self._solver.solve(chi, data, slopes, sources)
        for variable, spectrum in zip(self.slopes, slopes, strict=True):
            self._advance(variable, spectrum, self._whole)
        for variable, spectrum in zip((self.model, *self._sources), (data, *sources), strict=True):
            self._advance(variable, spectrum, self._in_mask)
        change = self._advance(self.chi, chi, self._whole)
        scatter = self._scatter(self.chi)
        progress = relative(self._scatter(change), scatter)
        if watched is not None and scatter:
            growth = steps.masked_product(self._in_mask, change, self.chi, watched) / scatter
            # Relaxed steps alternate in size, and one small one is no sign of the end.
            progress, self._growth = max(progress, times * abs(growth + self._growth) / 2), growth
        return float(steps.RELAXATION) * progress

    def run(self, name: str, tolerance: float, max_iterations: int) -> Convergence:
        monitor = Monitor(name, CHANGE, tolerance, max_iterations)
        for _ in monitor:
            monitor.report(self.step())
        return monitor.outcome

    def residual(self) -> np.ndarray:
        """The field less the model, where whole turns of a phase do not count."""
        residual = (self._field - self.model) * self._mask
        if radians := self.problem.radians_per_ppm:
            residual -= np.rint(residual * (radians / (2 * np.pi))) * (2 * np.pi / radians)
        return residual

    def misfit(self) -> float:
        """Twice the data term, in ppm²."""
        residual = self.residual()
        if radians := self.problem.radians_per_ppm:
            residual = np.sin(residual * (radians / 2)) * (2 / radians)
        return float((self._squared_weights * residual**2).sum(dtype=float))

    def penalty(self) -> float:
        """R(χ), in ppm/mm."""
        box, scale = self._but_last, (self._radius, self._grid)
        if ratio := self.problem.second_order:
            total = steps.tgv_value(box, self.chi, self.slopes, ratio, *scale)
        else:
            total = steps.tv_value(box, self.chi, *scale)
        return total / float(self._radius.max())


def l_curve_alpha(
    problem: Problem, guess: float, tolerance: float, max_iterations: int
) -> float | None:
    """The α at the corner of the problem's L-curve, if it has one."""

    def costs(alpha: float) -> tuple[float, float]:
        trial = Admm(problem, alpha)
        trial.run(f"L-curve at {alpha:.2g}", tolerance, max_iterations)
        return trial.misfit(), trial.penalty()

    return l_curve_corner(costs, guess)
