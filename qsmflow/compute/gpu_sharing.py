"""One solve at a time on each GPU, among all of a user's processes on a machine."""

import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import cupy
import filelock
from numba import cuda

from qsmflow.compute.device import use_device
from qsmflow.compute.folders import cache_folder


def _free_device() -> tuple[int, filelock.BaseFileLock]:
    buses = [cupy.cuda.Device(n).pci_bus_id for n in range(cupy.cuda.runtime.getDeviceCount())]
    while True:
        for index, bus in enumerate(buses):
            lock = filelock.FileLock(cache_folder() / f"gpu-{socket.gethostname()}-{bus}.lock")
            # Where files cannot be locked, the scheduler's word has to do.
            with suppress(filelock.Timeout):
                with suppress(NotImplementedError):
                    lock.acquire(timeout=0)
                return index, lock
        time.sleep(0.1)


@contextmanager
def exclusive_gpu() -> Iterator[None]:
    """Wait for a free device, run the solvers inside the block on it, and give its memory back."""
    index, lock = _free_device()
    try:
        with cupy.cuda.Device(index), cuda.gpus[index], use_device("gpu"):
            try:
                yield
            finally:
                cupy.fft.config.get_plan_cache().clear()
                cupy.get_default_memory_pool().free_all_blocks()
    finally:
        lock.release()
