"""Run GPU code on the stand-ins: without_gpu.py {simulator,transfers,app,tool} WORDS...

It is a process of its own, as Numba chooses its simulator when it is imported.
"""

import json
import sys

from qsmflow.cli import app, tool
from qsmflow.compute import gpu, gpu_status
from qsmflow.compute.device import use_device
from qsmflow.compute.kernel import Kernel
from tests.gpu import stand_in
from tests.gpu.solvers import SOLVERS, relative_difference


def _launch_on_the_cpu():
    """The simulator is too slow for whole solves."""
    Kernel.gpu_loop = property(lambda kernel: kernel)
    gpu.launch = lambda kernel, runs, arguments, summed: kernel(runs, *stand_in._unwrap(arguments))


def _compare(name, iterations):
    expected = SOLVERS[name](iterations)
    stand_in.transfers.clear()
    with use_device("gpu"):
        found = SOLVERS[name](iterations)
    return relative_difference(found, expected), len(stand_in.transfers)


if __name__ == "__main__":
    mode, *words = sys.argv[1:]
    stand_in.install()
    gpu.THREADS_PER_BLOCK = 2  # each is a Python thread
    if mode == "simulator":
        print(json.dumps({name: _compare(name, 3) for name in words}))
        sys.exit()
    _launch_on_the_cpu()
    if mode == "transfers":
        print(json.dumps({name: [_compare(name, count) for count in (3, 60)] for name in words}))
        sys.exit()
    status = gpu_status.probe_here()
    gpu_status.gpu_status = lambda: status
    sys.exit({"app": app, "tool": tool}[mode].main(words))
