"""The Wiener estimate of the texture in a field, once the field of sharp sources is taken out.

The filter is D / (D² + shifts/texture + noise/texture), in powers at each frequency. Texture and
the frequency shifts of tissue fall off alike, so the first ratio is one number. Noise is white, so
the second grows with frequency, from a level that is measured in the scan.
"""

import numpy as np

from qsmflow.compute import fft
from qsmflow.compute.device import to_device, to_host
from qsmflow.compute.morphology import interior
from qsmflow.compute.separable import blur
from qsmflow.compute.threads import in_slabs
from qsmflow.qsm.dipole import dipole_spectrum
from qsmflow.qsm.field import Geometry
from qsmflow.qsm.inversion.admm.solver import Problem
from qsmflow.variational.conjugate_gradient import RESIDUAL
from qsmflow.variational.differences import laplacian
from qsmflow.variational.noise import robust_spread, subsample
from qsmflow.variational.poisson import Poisson
from qsmflow.variational.stopping import Monitor

# These were chosen on the 2016 challenge's brain, with and without implanted lesions, and checked
# on simulated heads. Lengths are for a human brain.
_GAIN = 1.22  # gives back part of the amplitude that a Wiener filter loses
_NOISE_SHARE = 0.6  # of the noise's power, which a fall as k⁻⁴ would overrate
_SPOT_BAND = (1.0, 3.0)  # mm; the two Gaussians whose difference shows a small lesion
_SPOT_CONTRAST = 2.0  # standard deviations of that difference, from which a spot stands out
_SPOT_GAIN = 1.1
_OUTLIER = 8.0  # standard deviations
_GUIDANCE = 1.2  # the gain of what the magnitude adds
_DETAIL = 1.5  # mm; the magnitude guides what a Gaussian blur this wide would remove
_WINDOW = 2.0  # voxels; the Gaussian in which magnitude and texture are compared
# This was chosen on that brain and on a real EPI scan of 2 mm.
# Of the box's length; the Gaussian over which the field's curvature is averaged.
_CURVATURE_WIDTH = 0.15

_SHADING = 8.0  # mm; changes of the magnitude that are wider than this are the coil's
_BAND = (0.05, 0.2)  # cycles per mm, where texture outweighs both shading and noise
_POISSON_STOP = (1e-2, 30)  # the tolerance and the most iterations


def _spectrum(volume: np.ndarray) -> np.ndarray:
    return to_host(fft.forward(to_device(volume)))


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return in_slabs(np.multiply, first, second)


def _filtered(spectrum: np.ndarray, response: np.ndarray, mask: np.ndarray) -> np.ndarray:
    volume = fft.inverse(to_device(_product(spectrum, response)), mask.shape)
    return _product(to_host(volume), mask)


def _minus_level(volume: np.ndarray, level: np.floating, mask: np.ndarray) -> np.ndarray:
    return in_slabs(lambda values, inside: (values - level) * inside, volume, mask)


def _broad_part(curvature: np.ndarray, inside: np.ndarray, geometry: Geometry) -> np.ndarray:
    """The broad average of a field's Laplacian, which comes from the coil or the readout.

    The average keeps away from the surface, where cutting off a source's field leaves a net sum.
    """
    width = _CURVATURE_WIDTH * float(max(np.multiply(inside.shape, geometry.voxel_size)))
    depth, wide = blur(inside, geometry.voxels(0.4 * width)), geometry.voxels(width)
    deepest = depth.max()
    taper = in_slabs(lambda d, m: np.maximum(2 * d / deepest - 1, 0) ** 2 * m, depth, inside)
    sums = blur(_product(taper, curvature), wide), blur(taper, wide)
    return in_slabs(lambda total, weight, m: m * total / (weight + 1e-6), *sums, inside)


def _without_background(remainder: np.ndarray, problem: Problem, noise: float) -> np.ndarray:
    """Keep only as much of the harmonic part and the broad curvature as tissue could have caused."""
    mask, spacing = problem.mask, problem.geometry.voxel_size
    inside = interior(mask)
    if not inside.any():
        return remainder
    poisson = Poisson.dirichlet(inside, spacing)

    def field_of(curvature: np.ndarray) -> np.ndarray:
        return poisson.solve(-curvature, Monitor("Leftover background", RESIDUAL, *_POISSON_STOP))

    local = field_of(laplacian(remainder, inside, spacing))
    clipped = _without_outliers(local, problem, noise)
    local -= field_of(_broad_part(laplacian(clipped, inside, spacing), inside, problem.geometry))
    if not problem.field[mask & ~inside].any():  # LBV took it from the field, but not the model
        return local
    harmonic = remainder - local
    expected, observed = robust_spread(local[inside]), float(harmonic[mask].std())
    return remainder if observed <= expected else local + harmonic * (expected / observed) ** 2


def _without_outliers(remainder: np.ndarray, problem: Problem, noise: float) -> np.ndarray:
    """Drop what was not measured, or is too large for texture: the filter would streak from it."""
    measured = problem.weights > 0
    limit = np.float32(_OUTLIER * max(robust_spread(remainder[measured]), noise))
    return in_slabs(lambda v, m: v * m / (1 + np.square(np.square(v / limit))), remainder, measured)


def _texture_from_magnitude(
    detail: np.ndarray,
    magnitude: np.ndarray,
    mask: np.ndarray,
    seen: np.ndarray,
    unseen: np.ndarray,
    shading: list[float],
) -> np.ndarray:
    """The texture that the field cannot show, from the magnitude wherever the two agree.

    Around each voxel, the texture's `detail` is regressed on the part of the magnitude's that
    passes the same filter, `seen`. That slope then scales the magnitude's `unseen` part.
    """

    def contrast(
        signal: np.ndarray, total: np.ndarray, count: np.ndarray, inside: np.ndarray
    ) -> np.ndarray:
        level = np.maximum(total / np.maximum(count, 1e-6), 1e-30)
        return np.clip(signal / level - 1, -0.5, 0.5) * inside

    sums = (blur(volume, shading) for volume in (_product(magnitude, mask), mask))
    spectrum = _spectrum(in_slabs(contrast, magnitude, *sums, mask))
    shown, hidden = _filtered(spectrum, seen, mask), _filtered(spectrum, unseen, mask)
    variance, covariance = (blur(_product(shown, v), [_WINDOW] * 3) for v in (shown, detail))
    floor = 0.5 * np.median(subsample(variance[mask])) + 1e-6
    return in_slabs(lambda h, c, v: h * c / (v + floor), hidden, covariance, variance)


def _gaussian(squared: np.ndarray, sigma: float) -> np.ndarray:
    return np.exp(np.float32(-2 * (np.pi * sigma) ** 2) * squared)


def _spots(texture: np.ndarray, squared: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The spectrum of the small spots that stand out of the texture with this spectrum.

    A faint lesion is too weak to become a source, and the filter misses its part on the cone. But
    it is compact, so cutting it out of its surroundings spreads its spectrum back over the cone.
    """
    band = in_slabs(lambda k2: _gaussian(k2, _SPOT_BAND[0]) - _gaussian(k2, _SPOT_BAND[1]), squared)
    spots = _filtered(texture, band, mask)
    limit = np.float32((_SPOT_CONTRAST * robust_spread(spots[mask])) ** 2 + 1e-20)
    return _spectrum(in_slabs(lambda s: s * s * s / (s * s + limit), spots))


def _noise_over_texture(
    spectrum: np.ndarray, squared: np.ndarray, response: np.ndarray, noise_power: float
) -> np.ndarray:
    """At each frequency, for texture whose power falls as k⁻⁴ and reaches the field by `response`."""
    band = (squared > _BAND[0] ** 2) & (squared < _BAND[1] ** 2)
    level = float(np.sum(np.abs(spectrum[band] * squared[band]) ** 2)) + 1e-20
    return _NOISE_SHARE * noise_power * float(response[band].sum()) / level * squared**2


def add_texture(
    problem: Problem,
    sources: np.ndarray,
    magnitude: np.ndarray | None,
    noise: float,
    damping: float,
    scale: float,
) -> tuple[np.ndarray, np.ndarray]:
    """χ, and what it leaves of the field less any leftover background, both in ppm.

    `noise` is in ppm, where the weight is 1. `scale` multiplies every length.
    """
    mask, geometry, shape = problem.mask, problem.geometry, problem.mask.shape
    dipole = dipole_spectrum(shape, geometry)
    chi = _minus_level(sources, sources[mask].mean(), mask)
    model = _filtered(_spectrum(chi), dipole, mask)
    remainder = in_slabs(lambda field, model, m: (field - model) * m, problem.field, model, mask)
    remainder = _without_background(remainder, problem, noise)
    remainder = _minus_level(remainder, np.median(subsample(remainder[mask])), mask)
    spectrum = _spectrum(_without_outliers(remainder, problem, noise))

    x, y, z = (scale * k for k in fft.frequencies(shape, geometry.voxel_size))
    squared = x**2 + y**2 + z**2
    total = dipole**2 + damping
    total += _noise_over_texture(spectrum, squared, total, noise**2 * int(mask.sum()))
    texture = in_slabs(lambda s, d, t: s * (_GAIN * d / t), spectrum, dipole, total)
    modelled = chi.copy()  # the part whose field is out of the remainder already
    if magnitude is not None:
        fine = in_slabs(lambda k2: 1 - _gaussian(k2, _DETAIL), squared)
        seen = in_slabs(lambda f, d, t: f * d**2 / t, fine, dipole, total)
        unseen = in_slabs(lambda f, t: _GUIDANCE * damping * f / t, fine, total)
        detail, shading = _filtered(texture, fine, mask), geometry.voxels(_SHADING * scale)
        chi += _texture_from_magnitude(detail, magnitude, mask, seen, unseen, shading)
    spots = _spots(texture, squared, mask)
    texture += in_slabs(lambda s, t: s * (_SPOT_GAIN * damping / t), spots, total)
    chi += _product(to_host(fft.inverse(to_device(texture), shape)), mask)
    return chi, remainder - _filtered(_spectrum(chi - modelled), dipole, mask)
