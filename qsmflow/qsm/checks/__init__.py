"""Checks that ask the data whether they are fit for QSM, and the map whether it is whole."""

import numpy as np

from qsmflow.findings import report
from qsmflow.qsm.checks.b0_axis import b0_axis_warning
from qsmflow.qsm.checks.thin_coverage import thin_coverage_warning
from qsmflow.qsm.field import Field


def check_field(field: Field, directions: np.ndarray) -> None:
    """Warn of what would spoil an inversion. `directions` has the array's axes in world space.

    A background field affects neither check, so the field may be total or local.
    """
    # A slab's spectrum has too few directions to show B0.
    thin = thin_coverage_warning(field.mask, field.geometry)
    if warning := thin or b0_axis_warning(field, directions):
        report(warning)
