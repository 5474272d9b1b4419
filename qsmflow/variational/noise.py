"""Estimate white noise from an image's finest detail."""

import numpy as np

_MAD_TO_SIGMA = 1.4826


def estimate_noise(
    image: np.ndarray, mask: np.ndarray | None = None, scale: np.ndarray | None = None
) -> float:
    """Standard deviation of white noise, from the median of the finest diagonal Haar detail.

    With `scale`, the noise is taken to be that of `image × scale`, for a smooth `scale`.
    """
    detail = image
    inside = np.ones(image.shape, bool) if mask is None else mask
    for axis, length in enumerate(image.shape):
        if length > 1:
            before = (slice(None),) * axis
            even, odd = (*before, slice(0, length - 1, 2)), (*before, slice(1, length, 2))
            detail = (detail[odd] - detail[even]) * 0.5**0.5
            inside = inside[odd] & inside[even]
            scale = None if scale is None else (scale[odd] + scale[even]) / 2
    values = (detail if scale is None else detail * scale)[inside]
    if np.iscomplexobj(values):
        values = np.concatenate([values.real, values.imag])
    return _MAD_TO_SIGMA * float(np.median(np.abs(values))) if values.size else 0.0
