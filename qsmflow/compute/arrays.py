"""Allocation of the arrays that kernels stream through."""

import ctypes
import math
import platform
from collections.abc import Sequence

import numpy as np

_CACHE_LINE = 16  # float32 values
_PAGE = 1024
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h


def keep_freed_memory() -> None:
    """Have this process reuse freed arrays, where it would fault in new pages for every FFT.

    It holds for the whole process, so only our own commands call it.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 2**28)
        mallopt(_M_TRIM_THRESHOLD, 2**30)


def staggered_zeros(shape: Sequence[int], count: int) -> list[np.ndarray]:
    """Float32 arrays that each start at another cache line of a page.

    Large arrays otherwise start at the same one, and a kernel that reads many of them at the
    same index overflows one cache set. A plane of zeros lies before each array, so that a
    backward difference may be taken in its first plane.
    """
    size, plane = math.prod(shape), math.prod(shape[1:])
    pitch = -(-(size + plane) // _PAGE) * _PAGE + 3 * _CACHE_LINE
    memory = np.zeros(count * pitch + _CACHE_LINE, np.float32)
    first = plane + (-(memory.ctypes.data // memory.itemsize) - plane) % _CACHE_LINE
    return [memory[first + n * pitch :][:size].reshape(shape) for n in range(count)]
