"""Compiled kernels on disk, one file for each, named after all that the code depends on.

Numba's own cache goes by file dates, which container images change, and keeps a shared index
that jobs on different processors can corrupt.
"""

import hashlib
import os
import pickle
import sys
import tempfile
from contextlib import suppress
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

from qsmflow.compute.folders import kernel_folders


class KernelCache(NullCache):
    def __init__(self, name: str) -> None:
        self._name = name

    def _file_name(self, signature: Any, codegen: Any) -> str:
        key = (str(signature), codegen.magic_tuple(), numba.__version__, sys.version_info[:2])
        return f"{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for folder in kernel_folders():
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                content = (folder / self._file_name(signature, context.codegen())).read_bytes()
                return CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        folder = kernel_folders()[0]
        with suppress(OSError):  # a full disk only costs another compilation
            folder.mkdir(exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                partial = folder / scratch / "kernel"
                partial.write_bytes(serialize.dumps(result._reduce()))
                os.replace(partial, folder / self._file_name(signature, result.codegen))
