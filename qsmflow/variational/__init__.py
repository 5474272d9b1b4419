"""Operators, projections, solvers and stopping rules that know nothing of MRI."""
