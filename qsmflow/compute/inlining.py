"""The scalar functions that a kernel calls: marking them, and binding them for a compiler."""

import hashlib
from collections.abc import Callable
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np


def inline[Function: Callable[..., Any]](function: Function) -> Function:
    """Mark a scalar function that kernels may call. It still works from Python."""
    function.inlined_in_kernels = True  # type: ignore[attr-defined]
    return function


def _names_in(code: CodeType) -> list[str]:
    """The globals and attributes that some code reads, its inner functions included."""
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return [*code.co_names, *(name for function in inner for name in _names_in(function))]


def helpers_of(function: Callable[..., Any]) -> dict[str, Callable[..., Any]]:
    """The `@inline` functions that a function calls, by their global name."""
    named: dict[str, Any] = {n: function.__globals__.get(n) for n in _names_in(function.__code__)}
    return {name: value for name, value in named.items() if hasattr(value, "inlined_in_kernels")}


def _content(value: Any, names: list[str]) -> Any:
    """All that a compiler freezes of a value, in a form that prints alike in every process.

    Of a module, that is the attributes among `names`.
    """
    if isinstance(value, ModuleType):
        read = [name for name in names if name in vars(value)]
        others = [name for name in names if name not in read]  # modules may import each other
        return value.__name__, [_content(getattr(value, name), others) for name in read]
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, _content(value.co_consts, names)
    if isinstance(value, np.ndarray):
        return value.dtype.descr, value.shape, value.tobytes()
    if isinstance(value, tuple):
        return getattr(value, "_fields", ()), [_content(item, names) for item in value]
    if isinstance(function := getattr(value, "py_func", value), FunctionType):
        is_compiled_in = function is not value or hasattr(value, "inlined_in_kernels")
        return fingerprint(function) if is_compiled_in else function.__qualname__
    return getattr(value, "__name__", None) or repr(value)


def fingerprint(function: Callable[..., Any]) -> str:
    """Changes with a function's code, its helpers' and any global that they read."""
    names = _names_in(function.__code__)
    read = (function.__code__, *map(function.__globals__.get, names))
    return hashlib.sha256(repr(_content(read, names)).encode()).hexdigest()[:12]


def bind_helpers(function: Callable[..., Any], jit: Callable[[Any], Any]) -> FunctionType:
    """A copy of a function whose helpers are compiled by `jit`, for the CPU or a GPU."""
    helpers = {name: jit(bind_helpers(f, jit)) for name, f in helpers_of(function).items()}
    copy = FunctionType(function.__code__, function.__globals__ | helpers, function.__name__)
    # Generated kernels share their names, and the linker would take one for another.
    copy.__qualname__ = f"{function.__name__}_{fingerprint(function)}"
    return copy
