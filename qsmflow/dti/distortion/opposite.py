"""The shift that makes two images of opposite phase encoding agree (Andersson et al., 2003).

    min ρ(A(x + d)(1 + ∂d) − g · B(T x − k d)(1 − k ∂d)) + α ‖∇d‖² + β ‖Δd‖²

d is the shift along the phase encoding, and k the ratio of the images' shifts in one field. T is the
head's motion between them. The gain g varies smoothly with place, for another bias field, and with
brightness, for another echo time. ρ is a sum of squares that turns linear for outliers. Gauss-Newton
steps solve for all three together, from a coarse grid to a fine one.

A translation along the phase encoding cannot be told from a constant field, so T has none.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import scipy

from qsmflow.compute.box import Box
from qsmflow.compute.separable import apply_per_axis, blur, enlarge
from qsmflow.dti.distortion.unwarping import EncodedImage, Fit, Unwarping, Verdict, head_size
from qsmflow.spaces import spline
from qsmflow.spaces.transforms import IDENTITY, Affine
from qsmflow.spaces.volume import Volume, apply_affine
from qsmflow.variational.conjugate_gradient import RESIDUAL, conjugate_gradient
from qsmflow.variational.stopping import Monitor

# Lengths are in mm of an adult's head, and shrink with a smaller one.
# Each level has a voxel size, a blur, a number of steps, and of conjugate gradients in each.
_COARSE_LEVELS = ((10.0, 8.0, 4, 20), (7.0, 5.0, 3, 20), (4.5, 2.5, 3, 15))
_FINEST_VOXEL, _FINE_STEPS, _FINE_ITERATIONS = 2.0, 4, 10
_MARGINS = (20.0, 8.0)  # around the brain: along the phase encoding, and across it
# For images whose bright tissue is 1. Chosen on a real pair at 3 mm, against a gradient echo's field.
_ALPHA, _BETA, _OUTLIER = 0.002, 1.0, 0.2
_BRIGHT = 80  # the percentile of the brain that is scaled to 1
_TOLERANCE, _DAMPING, _STEP_LENGTHS = 0.03, 1e-5, (1.0, 0.4, 0.1)
_DETAIL = 3.0  # what a blur this wide removes has had little part in the coarse levels
_DARK = 0.3  # added to the local level that an image is divided by, so that air stays dark
_LEAST_OVERLAP = 0.5  # of the brain
# The detail's correlation is 0.64 in a real pair, 0.49 if its SNR is cut to 8, and 0.11 for two people.
_LEAST_AGREEMENT = 0.25
# Where a real pair is shifted by over a mm, that correlation rises by 0.3. In real pairs of one
# polarity it falls, and under 2% of the brain is shifted that far.
_CLEAR_SHIFT, _LEAST_GAIN, _LEAST_SHIFTED = 1.0, 0.05, 0.005
# A real pair that its scanner had unwarped has an unevenness of 0.14. Pairs of one polarity have up
# to 0.05, even with another echo time, noise or slice angle.
_UNEVEN = 0.09


class _Pair(NamedTuple):
    images: list[EncodedImage]
    ratio: float
    brain: Volume  # its first axis is the scan's phase encoding
    size: float  # of the head, over an adult's
    modulated: bool = True  # whether the brightness follows the Jacobian


class _Unknowns(NamedTuple):
    shift: np.ndarray
    motion: Affine
    gain: (
        np.ndarray
    )  # coefficients of its logarithm: ten of a quadratic in space, and of brightness


class _Model(NamedTuple):
    """The residual around some unknowns, and its derivatives."""

    unknowns: _Unknowns
    cost: float
    residual: np.ndarray
    weights: np.ndarray
    by_shift: np.ndarray
    by_slope: np.ndarray
    by_place: np.ndarray  # of the partner, per voxel along the grid's axes
    corrected: np.ndarray  # the scan, with 0 where either image is out of view


def _slope(values: np.ndarray, h: float) -> np.ndarray:
    """Central differences along the first axis, which are zero at its ends."""
    result = np.zeros_like(values)
    np.subtract(values[2:], values[:-2], out=result[1:-1])
    result *= np.float32(0.5 / h)
    return result


def _slope_adjoint(values: np.ndarray, h: float) -> np.ndarray:
    result, inner = np.zeros_like(values), values[1:-1] * np.float32(0.5 / h)
    result[2:] = inner
    result[:-2] -= inner
    return result


class _LeastSquares:
    """Fits of a few columns, given as rows, to a volume."""

    def __init__(self, columns: np.ndarray) -> None:
        normal = (columns @ columns.T).astype(float)
        normal += np.diag(_DAMPING * np.diag(normal) + 1e-9)
        self._columns, self._inverse = columns, np.linalg.inv(normal)

    def terms(self, values: np.ndarray) -> np.ndarray:
        return (self._inverse @ (self._columns @ values.ravel())).astype(np.float32)

    def remainder(self, values: np.ndarray) -> np.ndarray:
        return values - (self.terms(values) @ self._columns).reshape(values.shape)


class _Level:
    """Both images under a blur of `width` mm, seen from a grid with voxels of about `voxel` mm."""

    def __init__(self, pair: _Pair, voxel: float, width: float) -> None:
        self._images, self._ratio, whole, size, self._modulated = pair
        self.brain = brain = whole.coarsened(size * voxel)
        self._splines = [
            spline.coefficients(i.values, (size * width / i.spacing).tolist() if width else None)
            for i in self._images
        ]
        self._h, self._voxels = brain.spacing, np.indices(brain.shape, np.float32).reshape(3, -1)
        middle = self._voxels[:, brain.values.ravel() > 0].mean(1, keepdims=True)
        self._centre = apply_affine(brain.affine, middle)[:, 0]
        self._places = (self._voxels - middle) * self._h[:, None].astype(np.float32)
        terms = [np.ones_like(self._places[0]), *(self._places / np.float32(100 * size))]
        self._quadratics = np.array([a * b for a, b in combinations_with_replacement(terms, 2)])
        # The cosine transform makes the regulariser diagonal.
        self._cosines = [scipy.fft.dct(np.eye(n), axis=0, norm="ortho") for n in brain.shape]
        angles = np.ix_(*(np.pi * np.arange(n) / n for n in brain.shape))
        laplacian = sum((2 * np.sin(a / 2) / h) ** 2 for a, h in zip(angles, self._h, strict=True))
        self._roughness = np.float32(_ALPHA * laplacian + _BETA * (size * laplacian) ** 2)
        self._slope_gain = np.float32((np.sin(angles[0]) / self._h[0]) ** 2)

    def _spectrum(self, values: np.ndarray) -> np.ndarray:
        return apply_per_axis(values, self._cosines)

    def _values(self, spectrum: np.ndarray) -> np.ndarray:
        return apply_per_axis(spectrum, [matrix.T for matrix in self._cosines])

    def _sampled(self, n: int, shift: np.ndarray, motion: Affine) -> tuple[np.ndarray, ...]:
        """Image `n` under its own shift: its values, and their slopes by the shift and by place."""
        image = self._images[n]
        matrix = (np.linalg.inv(image.affine) @ motion.matrix @ self.brain.affine)[:3]
        along = np.eye(3)[image.axis] / image.spacing[image.axis]
        step = np.linalg.solve(matrix[:, :3], along).astype(np.float32)
        step *= np.sign(step[0]) * (-self._ratio if n else 1)
        sampled = spline.sample(
            self._splines[n], matrix, self._voxels + step[:, None] * shift.ravel()
        )
        slopes = matrix[:, :3].T.astype(np.float32) @ sampled[1:]
        slopes[np.isnan(slopes)] = 0  # beside a missing measurement, where the residual is 0 too
        return sampled[0].reshape(shift.shape), (step @ slopes).reshape(shift.shape), slopes

    def model(self, unknowns: _Unknowns) -> _Model:
        if unknowns.shift.shape != self.brain.shape:
            unknowns = unknowns._replace(shift=enlarge(unknowns.shift, self.brain.shape))
        shift, motion, gain = unknowns
        a, a_by_shift, _ = self._sampled(0, shift, IDENTITY)
        b, b_by_shift, b_by_place = self._sampled(1, shift, motion)
        known, slope = ~np.isnan(a + b), _slope(shift, self._h[0]) * self._modulated
        a, b = np.where(known, a, 0), np.where(known, b, 0)
        a_jacobian, b_jacobian = (1 + slope) * known, (1 - self._ratio * slope) * known
        brightness = np.tanh(b * b_jacobian / 2)
        logarithm = (gain[:-1] @ self._quadratics).reshape(shift.shape) + gain[-1] * brightness
        factor = np.exp(np.clip(logarithm, -2, 2))
        residual = a * a_jacobian - factor * b * b_jacobian
        excess = np.sqrt(1 + (residual / _OUTLIER) ** 2)
        cost = 2 * _OUTLIER**2 * np.sum(excess - 1, dtype=float)
        cost += np.sum(self._roughness * self._spectrum(shift) ** 2, dtype=float)
        b_jacobian *= factor
        return _Model(
            unknowns, cost, residual, weights=1 / excess,
            by_shift=a_by_shift * a_jacobian - b_by_shift * b_jacobian,
            by_slope=(a + self._ratio * factor * b) * self._modulated,
            by_place=-b_by_place * b_jacobian.ravel(),
            corrected=a * a_jacobian,
        )  # fmt: skip

    def _columns(self, model: _Model) -> np.ndarray:
        """The residual's derivatives by three turns, two translations and the gain's terms."""
        scan = model.corrected.ravel()
        slopes = model.by_place / self._h[:, None].astype(np.float32)
        by_gain = [*self._quadratics, np.tanh(scan / 2)] * (model.residual.ravel() - scan)
        return np.vstack([np.cross(self._places, slopes, axis=0), slopes[1:], by_gain])

    def _descend(self, model: _Model, change: np.ndarray, step: np.ndarray) -> _Model:
        """Go along a change of the shift, and a step of the columns' terms, if that lowers the cost."""
        (shift, motion, gain), axes = model.unknowns, self.brain.affine[:3, :3] / self._h
        turn = axes @ step[:3] * np.linalg.det(axes)  # a turn's sense follows the axes' hand
        for t in _STEP_LENGTHS:
            move = Affine.rigid(self._centre, t * turn, t * axes[:, 1:] @ step[3:5])
            total = Affine(motion.matrix @ move.matrix)
            tried = self.model(_Unknowns(shift + t * change, total, gain + t * step[5:]))
            if tried.cost < model.cost:
                return tried
        return model

    def step(self, model: _Model, iterations: int, *, only_shift: bool = False) -> _Model:
        """One Gauss-Newton step. Projecting out the motion and the gain leaves a system for d."""
        root, h, shift = np.sqrt(model.weights), self._h[0], model.unknowns.shift
        p, q, residual = model.by_shift * root, model.by_slope * root, model.residual * root
        others = None if only_shift else _LeastSquares(self._columns(model) * root.ravel())

        def forward(change: np.ndarray) -> np.ndarray:
            return p * change + q * _slope(change, h)

        def adjoint(values: np.ndarray) -> np.ndarray:
            values = others.remainder(values) if others else values
            return self._spectrum(p * values + _slope_adjoint(q * values, h))

        typical = self._roughness + np.mean(p * p) + np.mean(q * q) * self._slope_gain + 1e-9
        spectrum = conjugate_gradient(
            lambda s: adjoint(forward(self._values(s))) + self._roughness * s,
            -adjoint(residual) - self._roughness * self._spectrum(shift),
            Monitor("Distortion", RESIDUAL, _TOLERANCE, iterations),
            precondition=lambda r: r / typical,
        )
        change = self._values(spectrum)
        step = -others.terms(residual + forward(change)) if others else np.zeros(16, np.float32)
        return self._descend(model, change, step)

    def affine_step(self, model: _Model) -> _Model:
        """The same, for a shift that is linear in space."""
        root, shape = np.sqrt(model.weights), model.residual.shape
        linear = self._quadratics[:4].reshape(4, *shape)
        own = [model.by_shift * t + model.by_slope * _slope(t, self._h[0]) for t in linear]
        columns = np.vstack([np.reshape(own, (4, -1)), self._columns(model)])
        step = -_LeastSquares(columns * root.ravel()).terms(model.residual * root)
        return self._descend(model, np.tensordot(step[:4], linear, 1), step[4:])

    def detail(self, unknowns: _Unknowns, width: float) -> np.ndarray:
        """What a blur of `width` mm removes from each shifted image, (2, ...); 0 outside the brain."""
        shift = enlarge(unknowns.shift, self.brain.shape)
        images = [self._sampled(n, shift, t)[0] for n, t in enumerate((IDENTITY, unknowns.motion))]
        inside, sigma = (
            (self.brain.values > 0.5) & ~np.isnan(sum(images)),
            (width / self._h).tolist(),
        )
        share = np.maximum(blur(inside, sigma), 1e-6)
        # The root keeps bright CSF and piled-up signal from deciding alone.
        roots = np.sqrt(np.where(inside, np.abs(images), 0))
        return np.array([(root - blur(root, sigma) / share) * inside for root in roots])


def _coarse_fits(pair: _Pair) -> tuple[_Unknowns, _Unknowns, float]:
    """The fit; its rival, whose shift is linear in space; and the unevenness that the rival leaves.

    That is the relative difference in brightness which a tenth of the brain exceeds.
    """
    fits = [_Unknowns(np.zeros((1, 1, 1), np.float32), IDENTITY, np.zeros(11, np.float32))] * 2
    for voxel, width, steps, iterations in _COARSE_LEVELS:
        level = _Level(pair, voxel, width)
        free, plain = map(level.model, fits)
        for _ in range(steps):
            free, plain = level.step(free, iterations), level.affine_step(plain)
        fits = [free.unknowns, plain.unknowns]
    inside = level.brain.values > 0.99 * level.brain.values.max()
    differences = plain.residual[inside] / (np.abs(plain.corrected[inside]) + 0.1)
    return free.unknowns, plain.unknowns, float(np.percentile(np.abs(differences), 90))


def _correlation(detail: np.ndarray, where: np.ndarray) -> float:
    a, b = detail[:, where]
    return float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) or 1))


def _judged(free: _Unknowns, plain: _Unknowns, level: _Level, size: float) -> Verdict:
    """A shift can explain any difference in brightness by its Jacobian.

    Only a true one also brings together the fine detail, which the coarse fits have not seen.
    """
    details = [level.detail(fit, size * _DETAIL) for fit in (free, plain)]
    brain = level.brain.values > 0.5
    shifted = brain & (np.abs(enlarge(free.shift - plain.shift, brain.shape)) > size * _CLEAR_SHIFT)
    (after, before), (there_after, there_before) = (
        [_correlation(detail, where) for detail in details] for where in (brain, shifted)
    )
    seen, share = np.count_nonzero(details[0][0]) / brain.sum(), shifted.sum() / brain.sum()
    if seen < _LEAST_OVERLAP or max(after, before) < _LEAST_AGREEMENT:
        return Verdict.OTHER_HEAD
    if share > _LEAST_SHIFTED and after > before and there_after > there_before + _LEAST_GAIN:
        return Verdict.GOOD
    return Verdict.SAME_POLARITY


def _flattened(image: EncodedImage, size: float) -> EncodedImage:
    level = blur(np.nan_to_num(image.values), (size * _DETAIL / image.spacing).tolist())
    return image.with_values(image.values / (np.abs(level) + _DARK))


def _around(brain: np.ndarray, scan: EncodedImage, size: float) -> tuple[slice, ...]:
    margins = np.where(np.arange(3) == scan.axis, *_MARGINS) * size / scan.spacing
    return tuple(
        slice(max(0, part.start - margin), min(length, part.stop + margin))
        for part, margin, length in zip(
            Box.around(brain, 0).outer, np.ceil(margins).astype(int), brain.shape, strict=True
        )
    )


def _scaled(image: EncodedImage, points: np.ndarray) -> EncodedImage:
    bright = np.percentile(np.nan_to_num(image.at(points)), _BRIGHT)
    return image.with_values(image.values / np.float32(bright or 1))


def fit_pair(
    scan: EncodedImage, partner: EncodedImage, brain: np.ndarray, ratio: float = 1.0
) -> Fit:
    """Find the distortion of a scan from an image with the opposite phase encoding.

    Parameters
    ----------
    scan, partner
        Unweighted images, on any grids whose encoded axes are about parallel.
    brain
        A mask on the scan's grid.
    ratio
        How many mm a field shifts the partner for each mm that it shifts the scan.
    """
    size = head_size(brain, scan.spacing)
    box, order = _around(brain, scan, size), [scan.axis, *np.delete(np.arange(3), scan.axis)]
    affine = scan.affine.copy()
    affine[:3, 3] += affine[:3, :3] @ [part.start for part in box]
    region = Volume(brain[box].transpose(order).astype(np.float32), affine[:, [*order, 3]])
    points = scan.sample_of(brain)
    pair = _Pair([_scaled(image, points) for image in (scan, partner)], float(ratio), region, size)
    level, (found, plain, unevenness) = _Level(pair, _FINEST_VOXEL, 0), _coarse_fits(pair)
    verdict = _judged(found, plain, level, size)
    # Some scanners move the signal back, but leave it as bright as the distortion made it. Then
    # only the detail can tell what is left.
    if verdict is Verdict.SAME_POLARITY and unevenness > _UNEVEN:
        pair = pair._replace(images=[_flattened(i, size) for i in pair.images], modulated=False)
        level = _Level(pair, *_COARSE_LEVELS[-1][:2])
        model = level.model(plain._replace(gain=0 * plain.gain))
        for _ in range(_FINE_STEPS):
            model = level.affine_step(model)
        level, found, verdict = _Level(pair, _FINEST_VOXEL, 0), model.unknowns, Verdict.REMAINDER
    if verdict in (Verdict.GOOD, Verdict.REMAINDER):
        model = level.model(found)
        for _ in range(_FINE_STEPS):
            model = level.step(model, _FINE_ITERATIONS, only_shift=True)
        found = model.unknowns
    shift = enlarge(found.shift, region.shape).transpose(np.argsort(order))
    beyond = [(part.start, n - part.stop) for part, n in zip(box, brain.shape, strict=True)]
    shift = np.pad(shift, beyond, mode="edge")
    unwarping = Unwarping(scan.with_values(shift), pair.modulated)
    # The head's motion along the phase encoding has gone into the shift.
    hidden = (1 + ratio) * np.median(shift[brain]) * scan.direction[:, None]
    return Fit.checked(unwarping, verdict, found.motion(points) - points - hidden, size)
