"""A scan's alignment with its subject's T1w, and its maps in other spaces.

Transforms are ITK files. Where there is one for each of several spaces, they come as a dictionary.
"""

from qsmflow import stages
from qsmflow.interfaces.stage_interface import StageInterface
from qsmflow.stages import resample, t1w, templates


class AlignEchoes(StageInterface):
    """Align a gradient-echo scan rigidly with a T1w.

    Takes the `magnitude`, as one 4-D file or one for each echo, and the `t1w`. Gives the transforms
    `to_t1w` and `from_t1w`; or a warning in their place, if the two images do not match.
    `alignments` has the second of them for the T1w and for each `other_t1w`, by their paths.
    """

    stage = t1w.ALIGN_ECHOES


class AlignDiffusion(StageInterface):
    """Align a diffusion scan rigidly with a T1w.

    Takes the `dwi`, with `bval` and `bvec` unless they lie beside it, and the `t1w`.
    Gives `to_t1w`, `from_t1w` and `alignments`, as `AlignEchoes` does.
    """

    stage = t1w.ALIGN_DIFFUSION


class CarryToEchoes(StageInterface):
    """Carry the masks and labels that lie on a T1w to a gradient-echo scan.

    Takes the scan's `magnitude`, the `t1w` and the `alignments` of `AlignEchoes`; and any of
    `brain_mask`, `reference_region`, `segmentation` and `label_sets`. Gives those under their names.
    """

    stage = t1w.CARRY_TO_ECHOES


class CarryToDiffusion(StageInterface):
    """Carry the masks and labels that lie on a T1w to a diffusion scan.

    Takes the `dwi`, the `t1w` and the `alignments` of `AlignDiffusion`; and any of `brain_mask`,
    `segmentation` and `label_sets`. Gives those under their names.
    """

    stage = t1w.CARRY_TO_DIFFUSION


class RegisterT1w(StageInterface):
    """Register a `t1w` to the template of an `atlas`, and to those among `output_spaces`.

    Gives the transforms `t1w_to_templates` and `templates_to_t1w`, by the templates' names.
    """

    stage = templates.REGISTER_T1W


class RegisterSusceptibility(StageInterface):
    """Register a susceptibility map to the templates among `output_spaces`.

    Takes `chi` in ppm and its `mask`; and optionally `brain_mask`, `magnitude` and `r2star`. It goes
    by way of the T1w if it has `to_t1w` and the outputs of `RegisterT1w`.
    Gives the transforms `to_templates` and `from_templates`, by the templates' names.
    """

    stage = templates.REGISTER_SUSCEPTIBILITY


class RegisterTensors(StageInterface):
    """Register the maps of a diffusion scan to the templates among `output_spaces`.

    Takes `fa`, `md`, `s0` and the brain's `mask`, and optionally the way by the T1w.
    Gives `to_templates` and `from_templates`, as `RegisterSusceptibility` does.
    """

    stage = templates.REGISTER_TENSORS


class SusceptibilityToSpaces(StageInterface):
    """Carry susceptibility and other scalar maps to the `output_spaces`.

    Takes `chi` and its `mask`, and optionally `r2star`, `t2star`, `r2`, `paramagnetic`, `diamagnetic`
    and `swi`. It needs `t1w` and `to_t1w` for the T1w's space, and `to_templates` and
    `from_templates` for the others. Gives each map's files under its name, by space.
    """

    stage = stages.SUSCEPTIBILITY_TO_SPACES


class TensorsToSpaces(StageInterface):
    """Carry fractional anisotropy and other scalar maps to the `output_spaces`.

    Takes `fa` and the brain's `mask`, and optionally `md`, `ad`, `rd`, `s0`, `raw_fa`, `raw_md`,
    `raw_ad`, `raw_rd` and `raw_s0`. It is otherwise as `SusceptibilityToSpaces`.
    """

    stage = stages.TENSORS_TO_SPACES


class Resample(StageInterface):
    """Carry an `image` to the grid of a `reference`, through `transforms`, with one interpolation.

    `kind` says whether it holds maps, a mask, labels, directions or tensors; the last two are in
    world axes. Gives it as `resampled`.
    """

    stage = resample.RESAMPLE
