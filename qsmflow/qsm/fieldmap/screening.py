"""Check the echoes' phase for faults, and correct what can be corrected."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qsmflow.findings import measured, report
from qsmflow.findings.table.field_map import (
    FAT_IN_MASK,
    PHASE_INTERPOLATED,
    REFERENCE_ECHO_SUBTRACTED,
    SLICE_PHASE_JUMPS,
)
from qsmflow.qsm.checks.ghosts import check_motion
from qsmflow.qsm.fieldmap import fat, interpolation
from qsmflow.qsm.fieldmap.echo_errors import without_echo_errors
from qsmflow.qsm.fieldmap.echo_times import (
    copied_echo_warning,
    echo_time_warning,
    reversed_echo_warning,
)
from qsmflow.qsm.fieldmap.phase_evolution import PhaseEvolution
from qsmflow.qsm.fieldmap.reference_echo import reference_echo
from qsmflow.qsm.fieldmap.samples import Samples
from qsmflow.qsm.fieldmap.settings import UnwrapParameters
from qsmflow.qsm.fieldmap.slices import Stripes, striped_axis, without_slice_offsets
from qsmflow.qsm.multi_echo import Echoes, name_echoes

# Shares of the mask from which fat is warned of. The first is lower, as a border is a thin part of
# the fat behind it. How they were chosen is not recorded; test_silence.py checks that real scans
# pass.
_MOST_AT_BORDERS, _MOST_BEATING = 0.02, 0.05
_RESIDUAL_SLICE_PHASE = 0.15  # rad: the smooth part of their offsets, which looks like a field


@dataclass(frozen=True, eq=False)
class Screening:
    """The checks of the phase: first in space, before unwrapping, and then over the echoes.

    One fault can mimic another, so each check takes account of those before it.
    """

    echoes: Echoes
    samples: Samples
    stripes: Stripes | None  # if they are corrected
    fat_borders: float | None
    reference: int | None  # the echo whose phase was subtracted from all

    @classmethod
    def in_space(cls, echoes: Echoes, mask: np.ndarray, parameters: UnwrapParameters) -> Self:
        check_motion(echoes, mask)
        samples = Samples.of(mask)
        if (reference := reference_echo(echoes, samples)) is not None:
            report(REFERENCE_ECHO_SUBTRACTED, echo=name_echoes([reference]))
        stripes = striped_axis(echoes, samples)
        smooth_axes = [axis for axis in range(3) if not stripes or axis != stripes.axis]
        if interpolation.is_interpolated(echoes, samples, smooth_axes):
            report(PHASE_INTERPOLATED)
            smooth_axes = []
        if stripes and not parameters.correct_slices:
            report(SLICE_PHASE_JUMPS)
            stripes = None
        if stripes:
            stripes.report(len(echoes.times))
            if stripes.in_field:
                echoes = without_slice_offsets(echoes, samples, stripes.axis)
        origin = 0.0 if reference is None else echoes.times[reference]
        borders = fat.share_at_borders(echoes, samples, smooth_axes, origin)
        return cls(echoes, samples, stripes, borders, reference)

    def in_time(self, unwrapped: np.ndarray, parameters: UnwrapParameters) -> Echoes:
        """The corrected echoes, given the unwrapped phase of their first interval."""
        echoes, borders = self.echoes, self.fat_borders
        has_borders = borders is not None and borders > _MOST_AT_BORDERS
        evolution = (
            PhaseEvolution.of(echoes, self.samples, unwrapped) if len(echoes.times) > 2 else None
        )
        warning = copied_echo_warning(echoes, self.samples)
        if not warning and evolution and not has_borders:
            warning = echo_time_warning(evolution)
        if warning:
            report(warning)
            return echoes  # a correction would hide the fault and not cure it

        beating = fat.share_that_beats(echoes, self.samples)
        if shares := [share for share in (borders, beating) if share is not None]:
            measured("fat_fraction", max(shares))
        if has_borders or (beating is not None and beating > _MOST_BEATING):
            report(FAT_IN_MASK, share=max(shares))
        elif warning := reversed_echo_warning(echoes, self.samples):
            report(warning)
        if not evolution:
            return echoes
        allowance = _RESIDUAL_SLICE_PHASE if self.stripes and self.stripes.in_field else 0.0
        return without_echo_errors(echoes, evolution, allowance, correct=parameters.correct_echoes)
