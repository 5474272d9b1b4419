"""Nipype workflows, each with an `inputnode` and an `outputnode`."""

from qsmflow.workflows.qsm import init_qsm_wf

__all__ = ["init_qsm_wf"]
