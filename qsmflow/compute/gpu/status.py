"""Find out whether a GPU can be used, without starting CUDA in a process that may fork."""

import importlib.util
import json
import os
import subprocess
import sys
from dataclasses import asdict, dataclass, field
from functools import cache

from qsmflow.compute.device import gpu_is_chosen
from qsmflow.errors import InputError, QsmflowError

_DEVICE_FILES = ("/dev/nvidiactl", "/dev/dxg")
_PROBE_SECONDS = 120
# Older devices and drivers cannot take the tensor kernels' many arguments.
_OLDEST_ARCHITECTURE, _OLDEST_DRIVER = 70, 12010


class GpuError(QsmflowError):
    """The GPU failed at a task that the CPU could still do. The argument is the reason."""

    def __str__(self) -> str:
        return f"The GPU cannot be used: {self.args[0]}. Set `device` to auto or cpu."


@dataclass(frozen=True)
class GpuStatus:
    """The usable devices with their free bytes, or why there are none."""

    names: list[str] = field(default_factory=list)
    free_bytes: list[int] = field(default_factory=list)
    uuids: list[str] = field(default_factory=list)
    exclusive: bool = False  # a device admits one process at a time
    problem: str = ""


def _failure(error: Exception) -> str:
    return f"CUDA does not work here ({(str(error) or repr(error)).splitlines()[0]})"


def start_problem(index: int) -> str:
    """Start CUDA on a device, and run one kernel and one FFT. Say what went wrong, if anything."""
    try:
        import cupy

        from qsmflow.compute import fft
        from qsmflow.compute.box import Runs
        from qsmflow.compute.vector import dot

        # For good, as a return to device 0 would start CUDA there too.
        cupy.cuda.Device(index).use()
        ones = fft.inverse(fft.forward(cupy.ones((4, 4), "float32")), (4, 4))
        right = abs(dot(Runs.between(0, 16), ones, ones) - 16) < 1e-3
    except Exception as error:  # drivers and libraries fail in many ways
        return _failure(error)
    return "" if right else "a test computation gave a wrong result"


def _describe_devices() -> GpuStatus:
    import cupy
    from numba import cuda

    runtime = cupy.cuda.runtime
    if 0 < (driver := runtime.driverGetVersion()) < _OLDEST_DRIVER:
        version = f"{driver // 1000}.{driver % 1000 // 10}"
        return GpuStatus(problem=f"the NVIDIA driver is for CUDA {version}, but 12.1 is needed")
    indices = range(runtime.getDeviceCount())
    exclusive = any(runtime.deviceGetAttribute(runtime.cudaDevAttrComputeMode, n) for n in indices)
    names, free = [], []
    for index in indices:
        about = runtime.getDeviceProperties(index)
        names.append(about["name"].decode())
        if 10 * about["major"] + about["minor"] < _OLDEST_ARCHITECTURE:
            return GpuStatus(problem=f"{names[-1]} is older than compute capability 7.0")
        free.append(about["totalGlobalMem"] if exclusive else cupy.cuda.Device(index).mem_info[0])
    return GpuStatus(names, free, [cuda.gpus[index].uuid for index in indices], exclusive)


def probe_here() -> GpuStatus:
    """Ask CUDA in this process. An exclusive device may be at work, so it is tried only when used."""
    try:
        status = _describe_devices()
    except Exception as error:
        return GpuStatus(problem=_failure(error))
    problem = "" if status.problem or status.exclusive else start_problem(0)
    return GpuStatus(problem=problem) if problem else status


@cache
def gpu_status() -> GpuStatus:
    """The same, asked in a process of its own."""
    if not importlib.util.find_spec("cupy"):
        return GpuStatus(problem="CuPy is not installed; the extras cuda12 and cuda13 bring it")
    if sys.platform == "linux" and not any(map(os.path.exists, _DEVICE_FILES)):
        return GpuStatus(problem="no NVIDIA device is visible; a container needs --gpus or --nv")
    try:
        answer = subprocess.run(
            [sys.executable, "-m", __name__],
            capture_output=True,
            text=True,
            timeout=_PROBE_SECONDS,
            check=True,
        )
        return GpuStatus(**json.loads(answer.stdout.splitlines()[-1]))
    except subprocess.SubprocessError, ValueError, IndexError:
        return GpuStatus(problem="CUDA crashed or hung when it was started")


def resolve_device(wanted: str, needed_bytes: float = 0) -> tuple[str, str]:
    """'cpu' or 'gpu', and why 'auto' chose the CPU. 'gpu' is refused if it cannot be had."""
    if wanted == "cpu":
        return "cpu", ""
    status = gpu_status()
    problem = status.problem
    if not problem and needed_bytes > min(status.free_bytes):
        problem = (
            f"about {needed_bytes / 2**20:,.0f} MB are needed, "
            f"but the GPU has {min(status.free_bytes) / 2**20:,.0f} MB free"
        )
    if problem and wanted == "gpu":
        raise InputError(
            f"The GPU cannot be used: {problem}. See `qsmflow-tool doctor`, or set `device` to cpu."
        )
    return ("cpu", problem) if problem else ("gpu", "")


def require_gpu_memory(needed_bytes: float) -> None:
    """Where the solvers are to run on a GPU, refuse a task that does not fit on it."""
    if gpu_is_chosen() and (problem := resolve_device("auto", needed_bytes)[1]):
        raise GpuError(problem)


if __name__ == "__main__":
    print(json.dumps(asdict(probe_here())))
