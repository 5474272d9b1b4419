"""The peak memory of each stage, from the size of its input."""

import math
from dataclasses import dataclass

# Python with NumPy, Nipype and Numba, while a kernel compiles.
BASE = 450 * 2**20
LEFT_OVER = 200 * 2**20

# Float32 volumes alive at once, when the mask fills the image.
_BACKGROUND = {"lbv": 24, "pdf": 28, "harperella": 28}
_OTHER_BACKGROUND = 22
_INVERSION = {
    "tkd": 14,
    "nmedi": 30,
    "tgv": 42,
    "wh-fansi-tgv": 60,
    "fansi-tgv": 54,
    "linear-tgv": 54,
}
_OTHER_INVERSION = 36


@dataclass(frozen=True)
class GreSize:
    """A scan's size. The default is a whole head at 1 mm."""

    shape: tuple[int, ...] = (192, 224, 176)
    echoes: int = 5

    def _bytes(self, volumes: float) -> float:
        return BASE + 4 * volumes * math.prod(length + 8 for length in self.shape)

    @property
    def reading(self) -> float:
        return self._bytes(3 * self.echoes + 6)

    def unwrapping(self, method: str | None = None) -> float:
        return self._bytes(3 * self.echoes + (26 if method == "laplacian" else 20))

    def background(self, method: str) -> float:
        return self._bytes(_BACKGROUND.get(method, _OTHER_BACKGROUND))

    def inversion(self, method: str | None) -> float:
        return self._bytes(_INVERSION.get(method or "", _OTHER_INVERSION))

    @property
    def summary(self) -> float:
        return self._bytes(self.echoes + 16)

    @property
    def light(self) -> float:
        return self._bytes(8)


_DENOISING = {"signal-tgv": 270, "tgv": 180}
_OTHER_DENOISING = 100


@dataclass(frozen=True)
class DwiSize:
    """A scan's size. The default is a whole head at 2 mm."""

    shape: tuple[int, ...] = (128, 128, 70)
    volumes: int = 70

    def _bytes(self, volumes: float) -> float:
        return BASE + 4 * volumes * math.prod(self.shape)

    @property
    def fit(self) -> float:
        return self._bytes(3.5 * self.volumes + 30)

    def denoising(self, method: str | None) -> float:
        return self._bytes(3.5 * self.volumes + _DENOISING.get(method or "", _OTHER_DENOISING))

    @property
    def maps(self) -> float:
        return self._bytes(60)
