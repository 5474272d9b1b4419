import io
import logging
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from qsmflow.errors import SolverError
from qsmflow.variational import differences, stopping
from qsmflow.variational.conjugate_gradient import conjugate_gradient
from qsmflow.variational.l_curve import l_curve_corner
from qsmflow.variational.noise import estimate_noise
from qsmflow.variational.poisson import Poisson
from qsmflow.variational.stopping import Monitor

SPACINGS = st.tuples(*[st.floats(0.3, 3)] * 3)


def _fields(count, seed):
    values = np.random.default_rng(seed).normal(size=(count, 3, 3, 3))
    return tuple(np.pad(v, 2).ravel() for v in values)


@given(SPACINGS, st.integers(0, 99))
def test_divergences_are_minus_the_adjoints(spacing, seed):
    grid, voxels = differences.stencil_of((7, 7, 7), spacing), range(49, 343 - 49)
    (u,), w, q = _fields(1, seed), _fields(3, seed + 1), _fields(6, seed + 2)
    forward = sum(np.dot(differences.gradient(u, i, grid), [c[i] for c in w]) for i in voxels)
    assert forward == pytest.approx(-sum(u[i] * differences.divergence(w, i, grid) for i in voxels))
    counts = np.array([1, 1, 1, 2, 2, 2])
    forward = sum(
        np.dot(counts * differences.symmetric_gradient(w, i, grid), [c[i] for c in q])
        for i in voxels
    )
    backward = sum(
        np.dot(differences.tensor_divergence(q, i, grid), [c[i] for c in w]) for i in voxels
    )
    assert forward == pytest.approx(-backward)


def test_conjugate_gradient_solves_a_dense_system():
    rng = np.random.default_rng(0)
    root, rhs = rng.normal(size=(60, 20)).astype("f4"), rng.normal(size=20).astype("f4")
    matrix, monitor = root.T @ root, Monitor("", "", 1e-6, 100)
    assert np.allclose(
        conjugate_gradient(matrix.dot, rhs, monitor), np.linalg.solve(matrix, rhs), atol=1e-5
    )
    assert monitor.converged


@pytest.mark.parametrize("spacing", [(1, 1, 1), (0.5, 0.5, 3)])
def test_multigrid_matches_a_direct_solve_in_few_iterations(spacing):
    shape = (25, 22, 19)
    inside = np.sum((np.indices(shape).T - [12, 10.5, 9]) ** 2 / [110, 85, 60], -1).T < 1
    rhs = np.random.default_rng(0).normal(size=shape).astype("f4") * inside
    monitor = Monitor("", "", 1e-5, 15)
    found = Poisson.dirichlet(inside, spacing).solve(rhs, monitor)
    x, y, z = (
        sparse.diags([-1.0, 2, -1], [-1, 0, 1], (n, n)) / h**2
        for n, h in zip(shape, spacing, strict=True)
    )
    matrix = sparse.kronsum(sparse.kronsum(z, y), x).tocsr()[inside.ravel()][:, inside.ravel()]
    assert monitor.converged
    assert np.allclose(found[inside], sparse.linalg.spsolve(matrix, rhs[inside]), atol=1e-4)


def test_noise_estimate_ignores_edges():
    image = np.random.default_rng(0).normal(0, 0.3, (40, 40, 40))
    image[11:27, 9:30] += 10
    assert estimate_noise(image) == pytest.approx(0.3, rel=0.05)


def test_l_curve_finds_a_known_corner():
    assert l_curve_corner(lambda a: (1 + a / 3, 1 + 3 / a), 1.0) == pytest.approx(3, rel=0.25)


def test_a_solve_that_breaks_down_raises():
    with pytest.raises(SolverError, match="no longer finite"):
        Monitor("solver", "", 0, 9).report(float("nan"))


def test_progress_is_sparse_lines_in_a_log(monkeypatch, caplog):
    monkeypatch.setattr(stopping.time, "monotonic", iter(range(10_000)).__next__)
    with caplog.at_level(logging.INFO, "qsmflow"), stopping.progress_of("sub-01"):
        monitor = Monitor("solver", "change", 0, 100)
        for iteration in monitor:
            monitor.report(1 / iteration)
    assert 5 <= len(caplog.messages) <= 10
    assert caplog.messages[0].startswith("sub-01: solver: iteration 10, change 0.1")


def test_progress_is_a_bar_on_a_terminal(monkeypatch, caplog):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(stopping, "_SECONDS_BEFORE_BAR", 0)
    with caplog.at_level(logging.INFO, "qsmflow"):
        assert list(Monitor("solver", "change", 0, 3)) == [1, 2, 3]
    assert "\rsolver:   0%|" in terminal.getvalue()
