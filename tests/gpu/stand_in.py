"""Stand-ins for CuPy and cuFINUFFT that compute on the CPU, and are stricter than the real ones.

A call must exist in the installed package and fit its signature, where it publishes one. Mixing
host and device arrays is an error, and every transfer is counted.
"""

import contextlib
import inspect
import sys
import threading
import types

import cupy as real_cupy
import cupyx.scipy.fft as real_fft
import finufft
import numpy as np
import scipy.fft

transfers = []


def _check_call(real, arguments, keywords):
    try:
        signature = inspect.signature(real)
    except ValueError:  # compiled without one
        return
    signature.bind(*arguments, **keywords)


def _unwrap(value):
    if isinstance(value, DeviceArray):
        return value.hidden
    if isinstance(value, np.ndarray) and value.ndim:
        raise TypeError("a host array was mixed with device arrays")
    return type(value)(map(_unwrap, value)) if type(value) in (list, tuple) else value


def _wrap(value):
    if isinstance(value, np.ndarray | np.generic):
        return DeviceArray(np.asarray(value))
    return type(value)(map(_wrap, value)) if type(value) in (list, tuple) else value


def _checked(real, compute):
    def call(*arguments, **keywords):
        _check_call(real, arguments, keywords)
        return _wrap(compute(*_unwrap(arguments), **{k: _unwrap(v) for k, v in keywords.items()}))

    return call


def _in_kernel():
    return hasattr(threading.current_thread(), "threadIdx")


class DeviceArray(np.lib.mixins.NDArrayOperatorsMixin):
    __module__ = "cupy"

    def __init__(self, hidden):
        self.hidden = hidden

    def __array__(self, *_, **__):
        raise TypeError("a device array was converted to NumPy without .get()")

    def __array_ufunc__(self, ufunc, method, *inputs, **keywords):
        assert method == "__call__" and "where" not in keywords
        return _checked(getattr(real_cupy, ufunc.__name__), ufunc)(*inputs, **keywords)

    def __array_function__(self, function, _types, arguments, keywords):
        module = real_cupy
        for name in function.__module__.split(".")[1:]:
            module = getattr(module, name)
        return _checked(getattr(module, function.__name__), function)(*arguments, **keywords)

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        real, own = getattr(real_cupy.ndarray, name), getattr(self.hidden, name)
        if not callable(own):
            return _wrap(own)
        method = _checked(real, getattr(np.ndarray, name))
        return lambda *arguments, **keywords: method(self, *arguments, **keywords)

    def __getitem__(self, index):
        return self.hidden[index] if _in_kernel() else _wrap(self.hidden[_unwrap(index)])

    def __setitem__(self, index, value):
        self.hidden[_unwrap(index)] = _unwrap(value)

    def __len__(self):
        return len(self.hidden)

    def __iter__(self):
        return map(_wrap, self.hidden)

    def __bool__(self):
        return bool(self.hidden)

    def __float__(self):
        return float(self.hidden)

    def __int__(self):
        return int(self.hidden)

    def __complex__(self):
        return complex(self.hidden)

    def get(self):
        transfers.append(self.hidden.size)
        return self.hidden.copy()


def _asarray(array, **keywords):
    _check_call(real_cupy.asarray, [array], keywords)
    if isinstance(array, DeviceArray):
        return DeviceArray(np.asarray(array.hidden, **keywords))
    transfers.append(array.size)
    return DeviceArray(np.array(array, **keywords))


def _empty(shape, dtype):
    return np.full(shape, np.nan, dtype)


def _nufft(real):
    class Plan:
        def __init__(self, *arguments):
            given = inspect.signature(real.Plan).bind(*arguments).arguments
            self.plan = finufft.Plan(given.pop("nufft_type"), given.pop("n_modes"), **given)

        def setpts(self, *points):
            _checked(real.Plan.setpts, lambda _, *p: self.plan.setpts(*p))(self, *points)

        def execute(self, data):
            assert data.dtype == np.complex64 and data.flags.c_contiguous
            return _checked(real.Plan.execute, lambda _, d: self.plan.execute(d))(self, data)

    return types.SimpleNamespace(Plan=Plan)


def _mirror(real, **members):
    """An object with these members, all of which the real one has too."""
    assert all(hasattr(real, name) for name in members)
    return types.SimpleNamespace(**members)


class _Device(contextlib.nullcontext):
    pci_bus_id, mem_info = "0000:00:00.0", (2**33, 2**33)


def _machine():
    """One device of 8 GB."""
    cuda = real_cupy.cuda
    assert all(hasattr(cuda.Device, name) for name in ("pci_bus_id", "mem_info", "__enter__"))
    runtime = _mirror(
        cuda.runtime,
        getDeviceCount=lambda: 1,
        getDeviceProperties=lambda _: {"name": b"stand-in", "major": 8, "minor": 0},
    )
    pool = _mirror(cuda.MemoryPool, free_all_blocks=lambda: None)
    plans = _mirror(real_cupy.fft._cache.PlanCache, clear=lambda: None)
    config = _mirror(real_cupy.fft.config, get_plan_cache=lambda: plans)
    return {
        "cuda": _mirror(cuda, Device=_Device, runtime=runtime),
        "fft": _mirror(real_cupy.fft, config=config),
        "get_default_memory_pool": lambda: pool,
    }


def install():
    """Replace the packages for the rest of this process."""
    from qsmflow.compute import gpu

    makers = {"zeros": np.zeros, "ones": np.ones, "empty": _empty}
    members = {name: _checked(getattr(real_cupy, name), make) for name, make in makers.items()}
    gpu.cupy = sys.modules["cupy"] = _mirror(real_cupy, asarray=_asarray, **members, **_machine())
    for name in ("rfftn", "irfftn", "fftn", "ifftn"):
        setattr(real_fft, name, _checked(getattr(real_fft, name), getattr(scipy.fft, name)))
    nufft = _nufft(gpu.load_cufinufft())
    gpu.load_cufinufft = lambda: nufft
