"""One solve at a time on each GPU, among all of a user's processes on a machine.

CUDA is imported only where it is used, as a process that has started it can no longer fork.
"""

import ctypes
import gc
import multiprocessing
import os
import re
import signal
import socket
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any

import filelock

from qsmflow.compute.device import use_device
from qsmflow.compute.folders import cache_folder
from qsmflow.compute.gpu.status import GpuError, gpu_status, start_problem
from qsmflow.errors import QsmflowError

# Outside CuPy's pool, each library raises a class of its own with CUDA's name for the error.
_NO_MEMORY = re.compile("CUDA_ERROR_OUT_OF_MEMORY|cudaErrorMemoryAllocation|_ALLOC_FAILED")
_PR_SET_PDEATHSIG = 1  # from Linux's prctl.h


@contextmanager
def _free_device() -> Iterator[int]:
    """Wait for one, and hold it. The slices of a divided GPU share a bus, but not a UUID."""
    if problem := gpu_status().problem:
        raise GpuError(problem)
    while True:
        for index, uuid in enumerate(gpu_status().uuids):
            lock = filelock.FileLock(cache_folder() / f"{socket.gethostname()}-{uuid}.lock")
            try:
                # Where files cannot be locked, the scheduler's word has to do.
                with suppress(NotImplementedError):
                    lock.acquire(timeout=0)
            except filelock.Timeout:
                continue
            try:
                yield index
            finally:
                lock.release()
            return
        time.sleep(0.1)


@contextmanager
def _solving_on(index: int) -> Iterator[None]:
    import cupy
    from numba import cuda

    from qsmflow.compute.gpu import launch as gpu

    with cupy.cuda.Device(index), cuda.gpus[index], use_device("gpu"):
        try:
            yield
        except Exception as error:
            traceback.clear_frames(error.__traceback__)  # they hold the solver's arrays
            gc.collect()
            pool_is_full = isinstance(error, cupy.cuda.memory.OutOfMemoryError)
            if pool_is_full or _NO_MEMORY.search(str(error)):
                raise GpuError("the solver ran out of GPU memory") from error
            raise
        finally:
            gpu.free_memory()


def _can_fork() -> bool:
    if sys.platform != "linux" or multiprocessing.current_process().daemon:
        return False
    with suppress(OSError):
        ctypes.CDLL("libcuda.so.1", os.RTLD_NOLOAD)
        return False  # the caller has started CUDA, and the context is theirs to end
    return True


def _start_and_run[Result](task: Callable[[], Result], index: int) -> Result:
    if problem := start_problem(index):
        raise GpuError(problem)
    with _solving_on(index):
        return task()


def _child(task: Callable[[], Any], index: int, connection: Connection) -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears it too, and ends us
    try:
        connection.send((_start_and_run(task, index), None))
    except (QsmflowError, OSError, MemoryError) as error:
        connection.send((None, error))
    except Exception:  # it may not survive pickling
        connection.send((None, RuntimeError(traceback.format_exc())))


def _in_own_process[Result](task: Callable[[], Result], index: int) -> Result:
    context: Any = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(task, index, sender))
    process.start()
    sender.close()
    try:
        result, error = receiver.recv()
    except EOFError:
        raise GpuError("the process on the GPU crashed or was killed") from None
    finally:
        process.kill()
        process.join()
        receiver.close()
    if error:
        raise error
    return result


def run_on_gpu[Result](task: Callable[[], Result]) -> Result:
    """Wait for a free device, and run a task's solvers on it.

    A device in exclusive-process mode stays taken while a CUDA context lives. CuPy and Numba cannot
    outlive theirs, so the task then runs in a process that ends before the lock is released.
    """
    with _free_device() as index:
        if gpu_status().exclusive:
            return (_in_own_process if _can_fork() else _start_and_run)(task, index)
        with _solving_on(index):
            return task()
