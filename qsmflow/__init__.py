"""Quantitative MRI maps from variational solvers, as a BIDS App and a library."""

from qsmflow.errors import InputError, QsmflowError, SolverError

__version__ = "0.4.0"

__all__ = ["InputError", "QsmflowError", "SolverError", "__version__"]
