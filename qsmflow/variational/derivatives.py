"""Derivatives of scalar, vector and symmetric tensor fields, as tables of forward differences.

Fields are stored in an orthonormal basis: each distinct entry of a symmetric tensor is scaled
by the root of its multiplicity. The Frobenius norm is then the plain norm of the components,
and the divergence is the transposed table.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple


class Term(NamedTuple):
    """output += factor × the forward difference of input along axis"""

    output: int
    input: int
    axis: int
    factor: float


@dataclass(frozen=True)
class Derivative:
    inputs: int
    outputs: int
    terms: tuple[Term, ...]

    def repeated(self, channels: int) -> Derivative:
        """The same on several fields, such as a real and an imaginary part, under one norm."""
        terms = tuple(
            Term(c * self.outputs + t.output, c * self.inputs + t.input, t.axis, t.factor)
            for c in range(channels)
            for t in self.terms
        )
        return Derivative(channels * self.inputs, channels * self.outputs, terms)


def tensor_entries(rank: int, dimension: int) -> list[tuple[int, ...]]:
    """The distinct entries of a symmetric tensor, such as xx, xy, xz, yy, yz, zz."""
    return list(itertools.combinations_with_replacement(range(dimension), rank))


def multiplicity(entry: Sequence[int]) -> int:
    """How often an entry stands in the full tensor."""
    repeats = math.prod(math.factorial(entry.count(axis)) for axis in set(entry))
    return math.factorial(len(entry)) // repeats


def symmetrised(rank: int, dimension: int, axes: Sequence[int]) -> Derivative:
    """E, from symmetric tensors of this rank to those of the next. For rank 0 it is ∇.

    The field is taken as constant along any axis that is not among `axes`.
    """
    inputs, outputs = tensor_entries(rank, dimension), tensor_entries(rank + 1, dimension)
    terms = []
    for (n, entry), axis in itertools.product(enumerate(inputs), axes):
        raised = tuple(sorted((*entry, axis)))
        terms.append(
            Term(outputs.index(raised), n, axis, math.sqrt(raised.count(axis) / (rank + 1)))
        )
    return Derivative(len(inputs), len(outputs), tuple(terms))


def channelwise(rank: int, channels: int, axes: Sequence[int]) -> Derivative:
    """∇ (rank 0) or the E that follows it (rank 1), on each of several scalar fields."""
    local = symmetrised(rank, len(axes), range(len(axes)))
    terms = tuple(term._replace(axis=axes[term.axis]) for term in local.terms)
    return Derivative(local.inputs, local.outputs, terms).repeated(channels)
