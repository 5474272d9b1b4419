"""Hot loops, written once as plain functions of one voxel and compiled on first use.

A kernel's first argument is a flat index `i`. The others are C-contiguous arrays, which it
indexes flat, scalars, and tuples of either. So that the loop vectorises and suits a GPU:

- it writes only element `i`, and reads no other element of an array that it writes;
- an array that it writes is passed once;
- it calls only `math`, builtins and `@inline` functions, and wraps float literals in `f32`;
- it is harmless on the few voxels outside a mask that `Runs.covering` lets in.

Indices are not checked, and Python floats arrive as float32.
"""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any

import numpy as np

from qsmflow.compute.box import Runs
from qsmflow.compute.device import is_on_gpu
from qsmflow.compute.folders import match_shipped_kernels
from qsmflow.compute.inlining import inline as inline
from qsmflow.compute.threads import parallel_map, thread_count

# Inside a kernel: an array that is indexed flat, and a tuple of them.
type Flat = Any
type Flats = tuple[Any, ...]

f32: Callable[[float], float] = np.float32  # type: ignore[assignment]

# Waking a thread takes about as long as a light kernel does on this many voxels.
_VOXELS_PER_THREAD = 40_000


def as_argument(value: Any, places: set[bool]) -> Any:
    """A value as a kernel receives it. `places` learns whether each array is on the GPU."""
    if isinstance(value, tuple | list):
        return tuple(as_argument(item, places) for item in value)
    if isinstance(value, float | np.floating):
        return np.float32(value)
    if isinstance(value, int | np.integer):
        return int(value)
    if not value.flags.c_contiguous or value.dtype.char in "dD":
        raise TypeError("kernels take C-contiguous arrays in single precision")
    places.add(is_on_gpu(value))
    return value.reshape(-1)


def load_compiler() -> Any:
    match_shipped_kernels()
    from qsmflow.compute import cpu  # Numba is slow to import

    return cpu


class Kernel:
    """A per-voxel function; calling it runs it on every voxel of some runs."""

    def __init__(self, function: Callable[..., Any], *, summed: bool) -> None:
        self.function = function
        self.summed = summed
        update_wrapper(self, function)

    @cached_property
    def loop(self) -> Any:
        """The compiled CPU loop."""
        return load_compiler().compile_loop(self.function)

    @cached_property
    def gpu_loop(self) -> Any:
        from qsmflow.compute.gpu import launch as gpu

        return gpu.compile_loop(self.function, summed=self.summed)

    def __call__(self, runs: Runs, *arguments: Any) -> float:
        places: set[bool] = set()
        flat = as_argument(arguments, places)
        if len(places) > 1:  # Numba would copy the host's arrays at every launch, in silence
            raise TypeError(f"{self.function.__name__} was given both host and device arrays")
        if True in places:
            from qsmflow.compute.gpu import launch as gpu

            return gpu.launch(self.gpu_loop, runs, flat, summed=self.summed)
        loop = self.loop
        # One sum per run makes the total independent of the number of threads.
        sums = np.zeros(len(runs.starts)) if self.summed else None
        parts = max(1, min(thread_count(), runs.voxels // _VOXELS_PER_THREAD))
        shares = runs.split(parts) if parts > 1 else [(0, len(runs.starts))]
        parallel_map(lambda share: loop(runs.starts, runs.stops, *share, sums, flat), shares)
        return 0.0 if sums is None else float(sums.sum())


def kernel(function: Callable[..., None]) -> Kernel:
    """Make a kernel of a per-voxel function."""
    return Kernel(function, summed=False)


def summed_kernel(function: Callable[..., float]) -> Kernel:
    """Make a kernel that returns the sum of what the function returns for each voxel."""
    return Kernel(function, summed=True)


def sequential[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile, on first use, an algorithm that cannot be split by voxel. It runs on the CPU.

    Give it its arrays: each NumPy function that it calls is compiled too, and slows the first run.
    """
    compiled = None

    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            compiled = load_compiler().compile_function(function)
        return compiled(*arguments)

    return update_wrapper(call, function)  # type: ignore[return-value]
