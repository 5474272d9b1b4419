"""Gradient delays of radial scans, from where the spokes meet.

A delay moves each sample by a symmetric matrix times the step between samples. If the field of
view is off the magnet's centre, it also turns each sample by a phase that is linear in that step.
A body of finite size has a smooth spectrum, so the central samples of all spokes are modelled as
one Gaussian process, and the delays are those that make the samples most likely.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from qsmflow.recon.centre import energy_of
from qsmflow.recon.coils import compression_matrix
from qsmflow.recon.kspace import EDGE, KSpace, Samples

# Chosen on simulated scans of 5 to 400 spokes, 1 to 8 coils and delays of up to 4 samples, with
# and without noise, and checked on a real scan by benchmarks/recon.py. Distances in k-space are in
# cycles per field of view.
_MOST_COILS = 4
_LARGEST_DELAY = 6.0  # in samples; also the furthest that a spoke may pass from the centre
_SHARPNESS = (0.05, 3.0)  # of the covariance exp(−sharpness × distance²); a head gives 0.6
_STARTS = (0.0, -1.0, 1.0, -2.5, 2.5)  # delays in samples, alike on all axes, to search from
_LEAST_EVIDENCE = 25.0  # the log likelihood that new delays must gain
_LEAST_GAIN = 0.15  # and for each value, as the process is not quite a body's
_LEAST_SHIFT = 0.02  # in samples, by which they must differ from known ones


class _Effort(NamedTuple):
    reach: float  # of the samples that are used, from each spoke's middle
    samples: int
    least_noise: float  # of their variance; more of it leaves fewer false optima


_SEARCH, _FINAL = _Effort(1.5, 140, 1e-4), _Effort(2.5, 320, 1e-6)


@dataclass(frozen=True, eq=False)
class Delays:
    """`matrix` (axes, axes) in samples, and `phase` (axes,) in radians, for a step of length 1."""

    matrix: np.ndarray
    phase: np.ndarray

    def __neg__(self) -> Delays:
        return Delays(-self.matrix, -self.phase)


@dataclass(frozen=True, eq=False)
class Spokes:
    """A radial trajectory, in the order in which it was acquired."""

    trajectory: np.ndarray  # (samples, axes) in cycles per pixel
    numbers: np.ndarray  # each sample's spoke
    steps: np.ndarray  # (samples, axes) in space, as a share of the usual step
    stride: np.ndarray  # (axes,) the usual step, in cycles per pixel along each axis

    def without(self, delays: Delays, samples: np.ndarray) -> Samples:
        """The samples (coils, n) and where they really lie, less those past the edge of k-space."""
        points = self.trajectory + self.steps @ delays.matrix * self.stride
        inside = (np.abs(points) <= EDGE).all(1)
        turn = np.exp(-1j * self.steps @ delays.phase).astype(np.complex64)
        return (samples * turn)[:, inside], points[inside]


def spokes_of(trajectory: np.ndarray, kspace: KSpace) -> Spokes | None:
    """None unless the readouts are straight lines through the centre, or through a stack's axis."""
    spacing = np.array(kspace.spacing, float)
    points = trajectory / spacing
    moves = np.diff(points, axis=0)
    squares = (moves**2).sum(1)
    steady = (moves[1:] * moves[:-1]).sum(1) > 0.98 * np.sqrt(squares[1:] * squares[:-1])
    steady &= np.maximum(squares[1:], squares[:-1]) < 10 * np.minimum(squares[1:], squares[:-1])
    within = np.r_[steady, False] | np.r_[False, steady]  # else a jump to the next spoke
    if len(moves) < 2 or within.mean() < 0.8:
        return None
    moves = np.pad(moves * within[:, None], [(1, 1), (0, 0)])
    sides = np.convolve(within, [1, 1])
    steps = (moves[1:] + moves[:-1]) / np.maximum(sides, 1)[:, None]
    usual = np.sqrt(np.median(squares[within]))
    steps /= usual
    swept = np.abs(steps).max(0) > 0.01
    some = np.flatnonzero(sides)[:: 1 + len(sides) // 50_000]
    ways = steps[some] / np.linalg.norm(steps[some], axis=1, keepdims=True)
    places = points[some] * swept
    miss = np.linalg.norm(places - ways * (places * ways).sum(1, keepdims=True), axis=1)
    allowed = min(_LARGEST_DELAY * usual, 0.1 * np.abs(places).max())
    if swept.sum() < 2 or np.quantile(miss, 0.9) > allowed:
        return None
    numbers = np.r_[0, np.cumsum(~within)]
    return Spokes(trajectory, numbers, steps * swept, usual * spacing)


class _Fit(NamedTuple):
    cost: float
    arguments: np.ndarray


class _CentralSamples:
    """The likelihood of the samples around each spoke's middle.

    Its arguments are the matrix's upper triangle, the phase, and the logarithms of the process's
    sharpness and of its noise.
    """

    def __init__(
        self, samples: np.ndarray, spokes: Spokes, shape: Sequence[int], effort: _Effort
    ) -> None:
        self.swept, self.least_noise = np.abs(spokes.steps).max(0) > 0, effort.least_noise
        self.upper = np.triu_indices(self.swept.sum())
        energy = energy_of(samples)
        points = spokes.trajectory * shape
        # Of a stack, the strongest partition serves.
        apart = np.abs(points - points[energy.argmax()])[:, ~self.swept].sum(1)
        near = np.linalg.norm(points[:, self.swept], axis=1) < effort.reach + _LARGEST_DELAY
        (usable,) = np.nonzero(near & (apart < 0.01) & spokes.steps.any(1))
        lines = np.split(usable, np.flatnonzero(np.diff(spokes.numbers[usable])) + 1)
        order = np.random.default_rng(0).permutation(len(lines))[: effort.samples]
        lines = [lines[n] for n in order if len(lines[n])]
        middles = [line[energy[line].argmax()] for line in lines]
        chosen = np.concatenate(
            [usable[:0]]
            + [
                line[np.linalg.norm(points[line] - points[middle], axis=1) <= effort.reach]
                for line, middle in zip(lines, middles, strict=True)
            ]
        )[: effort.samples]
        self.points, self.steps = points[chosen][:, self.swept], spokes.steps[chosen][:, self.swept]
        self.stride = (spokes.stride * shape)[self.swept]
        values = samples[:, chosen] / (np.abs(samples).max() or 1)
        mixing = compression_matrix(values, np.ones(len(chosen)), 1.0, _MOST_COILS)
        self.values = (mixing @ values).astype(complex)
        self.peaks = points[middles][:, self.swept] / self.stride
        self.ways = spokes.steps[middles][:, self.swept]

    def arguments_of(self, delays: Delays) -> np.ndarray:
        matrix = delays.matrix[np.ix_(self.swept, self.swept)]
        return np.r_[matrix[self.upper], delays.phase[self.swept]]

    def delays_of(self, arguments: np.ndarray) -> Delays:
        axes, count = np.flatnonzero(self.swept), len(self.upper[0])
        matrix, phase = np.zeros((len(self.swept),) * 2), np.zeros(len(self.swept))
        rows, columns = axes[self.upper[0]], axes[self.upper[1]]
        matrix[rows, columns] = matrix[columns, rows] = arguments[:count]
        phase[axes] = arguments[count : count + len(axes)]
        return Delays(matrix, phase)

    def from_peaks(self) -> np.ndarray:
        """Rough arguments, which put each spoke's strongest sample at the centre."""
        rows, columns = self.upper
        design = self.ways[:, rows] * self.ways[:, columns] * np.where(rows == columns, 1, 2)
        along = -(self.peaks * self.ways).sum(1)
        # The last columns take up a linear phase of the body, which moves the peak too.
        fit = np.linalg.lstsq(np.hstack([design, self.ways]), along, rcond=0.05)[0]
        return np.r_[fit[: len(rows)], np.zeros(len(self.stride))]

    def cost(self, arguments: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log likelihood for each value, and its gradient."""
        delays, (sharpness, noise) = self.delays_of(arguments), np.exp(arguments[-2:])
        matrix = delays.matrix[np.ix_(self.swept, self.swept)]
        points = self.points + self.steps @ matrix * self.stride
        values = (self.values * np.exp(-1j * self.steps @ delays.phase[self.swept])).T
        count, coils = values.shape
        squares = scipy.spatial.distance.cdist(points, points, "sqeuclidean")
        kernel = np.exp(-np.minimum(sharpness * squares, 40))
        factor = scipy.linalg.cholesky(kernel + noise * np.eye(count), check_finite=False)
        inverse = scipy.linalg.lapack.dpotri(factor)[0]
        inverse += np.triu(inverse, 1).T
        parts = inverse @ np.hstack([values.real, values.imag])
        products = values.conj() * (parts[:, :coils] + 1j * parts[:, coils:])
        misfit = products.real.sum()
        by_kernel = inverse / count - parts @ parts.T / misfit
        weights = by_kernel * kernel
        by_point = -4 * sharpness * (weights.sum(1)[:, None] * points - weights @ points)
        by_matrix = self.steps.T @ by_point * self.stride
        gradient = np.r_[
            (by_matrix + by_matrix.T - np.diag(np.diag(by_matrix)))[self.upper],
            -2 * products.imag.sum(1) @ self.steps / misfit,
            -sharpness * (weights * squares).sum(),
            noise * np.trace(by_kernel),
        ]
        return np.log(misfit) + 2 * np.log(np.diag(factor)).mean(), gradient

    def fit(self, start: np.ndarray, free: bool) -> _Fit:
        """The likeliest arguments from `start` on. Unless `free`, the delays stay as they are."""
        bounds = [(-_LARGEST_DELAY, _LARGEST_DELAY) if free else (a, a) for a in start]
        limits = np.vstack([bounds, np.log([_SHARPNESS, (self.least_noise, 10)])])
        units = np.r_[np.full(len(start), 0.15), 1, 3]  # in which a step of 1 is a modest one

        def scaled(arguments: np.ndarray) -> tuple[float, np.ndarray]:
            cost, gradient = self.cost(arguments * units)
            return cost, gradient * units

        found = scipy.optimize.minimize(
            scaled, np.r_[start, 0, np.log(1e-2)] / units, jac=True, method="L-BFGS-B",
            bounds=limits / units[:, None], options={"maxfun": 100, "ftol": 1e-5},
        )  # fmt: skip
        return _Fit(found.fun, (found.x * units)[:-2] if free else start)

    def best_fit(self, starts: Sequence[np.ndarray], free: bool) -> _Fit:
        return min((self.fit(start, free) for start in starts), key=lambda fit: fit.cost)


def estimate_delays(
    samples: np.ndarray, spokes: Spokes, shape: Sequence[int], known: Delays | None = None
) -> Delays | None:
    """The delays of samples (coils, n), or None if they show none.

    Those `known` from another echo are kept, in either direction, unless others fit clearly better.
    """
    few, many = (_CentralSamples(samples, spokes, shape, effort) for effort in (_SEARCH, _FINAL))
    if len(few.peaks) < 3 or not few.values.any():
        return known
    axes = len(shape)
    none, *others = (few.arguments_of(Delays(s * np.eye(axes), np.zeros(axes))) for s in _STARTS)
    usual = [few.arguments_of(delays) for delays in (known, -known)] if known else []
    settled = many.best_fit([*usual, none], free=False)
    peaks = few.from_peaks()
    rough = few.best_fit([settled.arguments, peaks, *others], free=True).arguments
    # A symmetric body has false optima that only the wider samples rule out.
    best = many.best_fit([rough, peaks] if np.abs(rough - peaks).max() > 1 else [rough], free=True)
    gain, change = settled.cost - best.cost, many.delays_of(best.arguments - settled.arguments)
    clear = gain > max(_LEAST_GAIN, _LEAST_EVIDENCE / many.values.size)
    chosen = best if clear and np.linalg.norm(change.matrix, 2) > _LEAST_SHIFT else settled
    return many.delays_of(chosen.arguments) if chosen.arguments.any() else None
