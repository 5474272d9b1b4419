"""Registration to an `atlas`, which is a folder, the name of one of TemplateFlow's, or True."""

from qsmflow import stages
from qsmflow.interfaces.stage_interface import StageInterface


class LabelSusceptibility(StageInterface):
    """Label a susceptibility map with the regions of an `atlas`.

    Takes `chi` in ppm and its `mask`; and optionally `brain_mask`, `magnitude` and `r2star`.
    Gives `labels` on the scan's grid, a TSV of their `names`, and the ITK displacement fields
    `to_template` and `to_scan`.
    """

    stage = stages.atlas.OF_SUSCEPTIBILITY


class LabelTensors(StageInterface):
    """Label the maps of a diffusion scan with the regions of an `atlas`.

    Takes `fa`, `md`, `s0` and the brain's `mask`.
    Gives `labels`, `names`, `to_template` and `to_scan`, as `LabelSusceptibility` does.
    """

    stage = stages.atlas.OF_TENSORS


class SusceptibilityToTemplate(StageInterface):
    """Carry susceptibility and other maps to the template of an `atlas`.

    Takes `chi`, its `mask` and `to_template`; and optionally `r2star`, `r2`, `paramagnetic`,
    `diamagnetic`, `swi` and `to_scan`. Gives each under the same name, with the images on the
    template's grid.
    """

    stage = stages.SUSCEPTIBILITY_TO_TEMPLATE


class TensorsToTemplate(StageInterface):
    """Carry fractional anisotropy and other maps to the template of an `atlas`.

    Takes `fa`, the brain's `mask` and `to_template`; and optionally `md`, `raw_fa`, `raw_md` and
    `to_scan`. Gives each under the same name, with the images on the template's grid.
    """

    stage = stages.TENSORS_TO_TEMPLATE
