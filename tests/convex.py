"""TV and TGV written for CVXPY, with full tensors and explicit matrices."""

import itertools
import math

import cvxpy as cp
import numpy as np
from scipy import sparse


def differences(shape, spacing):
    """Forward differences along each axis, and where each has its neighbour."""
    matrices, valid = [], []
    for axis, (length, h) in enumerate(zip(shape, spacing, strict=True)):
        step = sparse.eye(length, k=1) - sparse.eye(length)
        outer, inner = (sparse.eye(math.prod(part)) for part in (shape[:axis], shape[axis + 1 :]))
        matrices.append(sparse.kron(sparse.kron(outer, step / h), inner))
        valid.append((np.indices(shape)[axis] < length - 1).ravel() * 1.0)
    return matrices, valid


def _norms(entries):
    return cp.sum(cp.norm(cp.vstack(entries), axis=0))


def _symmetrised(field, rank, shape, spacing):
    """All entries of E(field), with where each counts. `field` maps sorted indices to vectors."""
    matrices, valid = differences(shape, spacing)
    for index in itertools.product(range(len(shape)), repeat=rank + 1):
        parts = [
            matrices[index[n]] @ field[tuple(sorted(index[:n] + index[n + 1 :]))]
            for n in range(rank + 1)
        ]
        yield (
            tuple(sorted(index)),
            sum(parts) / (rank + 1),
            np.prod([valid[axis] for axis in index], 0),
        )


def regulariser(channels, rank, shape, spacing, second=None):
    """TV (or TD), or TGV if `second` is α₀/α₁, of symmetric tensor fields under one norm."""
    first_entries, second_entries = [], []
    for field in channels:
        indices = itertools.combinations_with_replacement(range(len(shape)), rank + 1)
        w = {index: cp.Variable(math.prod(shape)) if second else 0 for index in indices}
        first_entries += [
            cp.multiply(where, entry - w[index])
            for index, entry, where in _symmetrised(field, rank, shape, spacing)
        ]
        if second:
            second_entries += [
                cp.multiply(where, entry)
                for _, entry, where in _symmetrised(w, rank + 1, shape, spacing)
            ]
    return _norms(first_entries) + (second * _norms(second_entries) if second else 0)


def minimise(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(cp.CLARABEL)
    assert problem.status.startswith("optimal")
