"""Whether an atlas's registration can be trusted, and if not, why."""

from typing import NamedTuple

import numpy as np

from qsmflow.anatomy.atlas.fit import Fit
from qsmflow.anatomy.atlas.model import Atlas
from qsmflow.findings import Message, measured, report
from qsmflow.findings.table.regions import (
    ATLAS_CONTRAST_REVERSED,
    ATLAS_HEAD_ROTATED,
    ATLAS_LOW_CORRELATION,
    ATLAS_PARTIAL_COVERAGE,
    ATLAS_SHAPE_MISMATCH,
    ATLAS_SMALL_FIELD_OF_VIEW,
)
from qsmflow.spaces.transforms import Transform
from qsmflow.spaces.volume import Volume, apply_affine
from qsmflow.variational.noise import subsample

# Limits of the warnings. Where no measured range is given, their origin is not recorded.
# test_labelling.py checks that sound registrations pass, and that failures are named.
_LEAST_OVERLAP = 0.85  # Dice, after the affine step; brains have about 0.95
_LEAST_IN_VIEW = 0.3  # of the template's brain
_MOST_ANISOTROPY = 1.5  # the largest stretch over the smallest; brains have up to about 1.2
_MAGNIFICATIONS = (0.6, 2.2)  # the template's size over the scan's
# Maps of brains reach 0.6 or more, and the deformation makes about 0.25 out of noise.
_LEAST_CORRELATION = 0.4
_LEAST_TISSUE_CORRELATION = 0.3  # of the best image, when the model has only tissues
_LEAST_COVERAGE = 0.75  # of the atlas's labelled voxels


class MainMap(NamedTuple):
    """The first contrast of a fit, as warnings speak of it."""

    name: str
    is_decisive: bool = True  # whether the model has the structures that dominate it


def label_coverage(atlas: Atlas, to_template: Transform, mask: Volume) -> float | None:
    """The share of the atlas's labelled voxels, if it has any, that fall within the scan's mask."""
    if not atlas.labels.any():
        return None
    points = apply_affine(atlas.affine, subsample(np.argwhere(atlas.labels), 50_000).T)
    return float(mask.nearest(to_template(points)).mean())


def _shape_warning(fit: Fit) -> Message | None:
    stretches = fit.alignment.stretches
    if (
        fit.overlap < _LEAST_OVERLAP
        or stretches.max() > _MOST_ANISOTROPY * stretches.min()
        or not _MAGNIFICATIONS[0] < stretches.mean() < _MAGNIFICATIONS[1]
    ):
        sizes = ", ".join(f"{1 / stretch:.2f}" for stretch in stretches)
        return ATLAS_SHAPE_MISMATCH.message(overlap=fit.overlap, sizes=sizes)
    return None


def _field_of_view_warning(fit: Fit) -> Message | None:
    if fit.in_view >= _LEAST_IN_VIEW:
        return None
    return ATLAS_SMALL_FIELD_OF_VIEW.message(in_view=fit.in_view)


def _contrast_warning(fit: Fit, main: MainMap) -> Message | None:
    correlation = fit.correlations[0]
    if main.is_decisive:
        is_alike = abs(correlation) >= _LEAST_CORRELATION
    else:
        is_alike = fit.correlations.max() >= _LEAST_TISSUE_CORRELATION
    if not is_alike:
        return ATLAS_LOW_CORRELATION.message(name=main.name, correlation=correlation)
    if not fit.alignment.is_upright:
        return ATLAS_HEAD_ROTATED.message(angle=fit.alignment.angle)
    if main.is_decisive and correlation < 0:
        return ATLAS_CONTRAST_REVERSED.message(
            name=main.name, correlation=correlation, remedy=main.name
        )
    return None


def check_registration(fit: Fit, coverage: float | None, main: MainMap) -> None:
    """Report the registration's quality figures, and warn if it has probably failed."""
    measured("atlas_overlap", fit.overlap)
    measured("atlas_correlation", fit.correlations[0])
    if coverage is not None:
        measured("atlas_coverage", coverage)
    if warning := _field_of_view_warning(fit) or _shape_warning(fit):
        report(warning)
        return
    if coverage is not None and coverage < _LEAST_COVERAGE:
        report(ATLAS_PARTIAL_COVERAGE, coverage=coverage)
    if warning := _contrast_warning(fit, main):
        report(warning)
