"""The one entry point for Fourier transforms."""

from collections.abc import Sequence

import numpy as np
import scipy

from qsmflow.compute.threads import thread_count

# Below this, starting threads costs more than they save.
_THREADED_SIZE = 100_000


def _workers(array: np.ndarray) -> int:
    return thread_count() if array.size > _THREADED_SIZE else 1


def fast_length(length: int) -> int:
    """The smallest even length from `length` up that transforms quickly."""
    return 2 * int(scipy.fft.next_fast_len(-(-length // 2), real=True))


def forward(volume: np.ndarray) -> np.ndarray:
    """Half spectrum of a real array."""
    return scipy.fft.rfftn(volume, workers=_workers(volume))


def inverse(spectrum: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The real array with this half spectrum. The spectrum is overwritten."""
    workers = _workers(spectrum)
    # irfftn would first copy the whole spectrum.
    leading = tuple(range(spectrum.ndim - 1))
    spectrum = scipy.fft.ifftn(spectrum, axes=leading, workers=workers, overwrite_x=True)
    return scipy.fft.irfft(spectrum, shape[-1], workers=workers)


def convolve(volume: np.ndarray, multiplier: np.ndarray) -> np.ndarray:
    """Periodic convolution with the kernel whose half spectrum is `multiplier`."""
    spectrum = forward(volume)
    spectrum *= multiplier
    return inverse(spectrum, volume.shape)


def frequencies(shape: Sequence[int], spacing: Sequence[float]) -> list[np.ndarray]:
    """Cycles per unit length along each axis of a half spectrum, shaped to broadcast."""
    axes = [np.fft.fftfreq(n, h) for n, h in zip(shape[:-1], spacing[:-1], strict=True)]
    axes.append(np.fft.rfftfreq(shape[-1], spacing[-1]))
    return list(np.meshgrid(*(k.astype(np.float32) for k in axes), indexing="ij", sparse=True))
