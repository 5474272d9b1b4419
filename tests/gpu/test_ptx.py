"""Every kernel compiles for a GPU with the arguments that it really gets, in single precision."""

import importlib
import pkgutil
import re

import numba
import numpy as np
import pytest

import qsmflow
from qsmflow import dti, qsm
from qsmflow.compute.box import Runs
from qsmflow.compute.kernel import Kernel, as_argument, kernel
from qsmflow.spaces import spline
from tests import scans
from tests.gpu.ptx import ptx_of
from tests.gpu.solvers import SOLVERS, tiny_field

pytest.importorskip("cupy")
pytest.importorskip("numba_cuda")


def doubles_in(ptx):
    return re.findall(r"^\s*[a-z][\w.]*\.f64\b.*", ptx, re.MULTILINE)


@pytest.fixture(scope="module")
def launches():
    """Each kernel with each set of argument types that the solvers give it."""
    seen, launch = {}, Kernel.__call__

    def note(self, runs, *arguments):
        flat = as_argument(arguments, set())
        seen.setdefault((self, numba.typeof(flat)), flat)
        return launch(self, runs, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Kernel, "__call__", note)
        for solve in SOLVERS.values():
            solve(3)
        for method in ("tv", "linear-tgv"):
            qsm.invert(tiny_field(), method, l_curve=True, max_iterations=2)
        echoes = scans.echoes_of(scans.small_signal())
        qsm.map_field(echoes, qsm.make_masks(echoes).reliable)
        qsm.fit_r2star(echoes.magnitude, scans.TIMES, scans.small_head().brain)
        volume, shift = echoes.magnitude[0], np.eye(3, 4) + 0.01
        spline.realigned(volume, shift)
        spline.sample(spline.coefficients(volume), shift, np.ones((3, 4), "f4"))
        dti.tensor_maps(SOLVERS["tensor-tv"](1))
    return [(compiled, arguments) for (compiled, _), arguments in seen.items()]


def test_every_kernel_compiles_without_double_precision(launches):
    modules = [m.name for m in pkgutil.walk_packages(qsmflow.__path__, "qsmflow.")]
    members = (v for name in modules for v in vars(importlib.import_module(name)).values())
    unseen = {v for v in members if isinstance(v, Kernel)} - {found for found, _ in launches}
    assert not [missed.__name__ for missed in unseen]
    doubles = {
        found.__name__: doubles_in(ptx_of(found, arguments))[:3] for found, arguments in launches
    }
    assert not {name: lines for name, lines in doubles.items() if lines}


def test_a_double_would_be_noticed():
    @kernel
    def scale(i, values):
        values[i] *= 0.1

    values = np.ones(4, "f4")
    scale(Runs.between(0, 4), values)
    assert doubles_in(ptx_of(scale, (values,)))
