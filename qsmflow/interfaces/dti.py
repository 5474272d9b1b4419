"""The stages of a diffusion scan.

A tensor image has six volumes, xx, xy, xz, yy, yz and zz, in world (RAS) axes and mm²/s.
"""

from qsmflow.interfaces.stage_interface import StageInterface
from qsmflow.stages.dti import distortion, merging, motion, tensors


class FindDistortion(StageInterface):
    """Find the distortion by susceptibility, for `CorrectMotion` to remove.

    Takes the 4-D `dwi`; `bval` and `bvec`, unless they lie beside it; and images with the `opposite`
    phase encoding, the files of a `field_map`, or a QSM scan's `gradient_echoes`, each with its
    sidecar. Gives the `unwarping` as an ITK displacement field, with its `jacobian`; the `shift` in
    mm; `distorted_b0` and `corrected_b0`; and the `field` with its `field_magnitude`, if it is known
    in Hz. If no source is usable, it warns and gives none of these.
    """

    stage = distortion.DISTORTION


class CorrectMotion(StageInterface):
    """Correct head motion, eddy currents and dimmed slices.

    Takes the 4-D `dwi`; `bval` and `bvec`, unless they lie beside it; and optionally a `mask` and
    `phase_encoding`. Gives the table `confounds` with its `columns`; the corrected `dwi`, `bval`
    and `bvec`, unless the correction is off; and the `noise` as acquired, if the head moved.
    Given `unwarping` and `jacobian` from FindDistortion, it removes that in the same interpolation.
    """

    stage = motion.MOTION


class MergeRuns(StageInterface):
    """Add further runs of one head to a series, so that one tensor is fitted to them all.

    Takes the reference run `dwi` and its corrections as FitTensors does, with its `confounds`; and
    the runs `other_dwi` as acquired, with `other_bval` and `other_bvec` unless they lie beside them.
    Gives the merged `dwi`, `bval` and `bvec` on the reference's voxels, its `noise`, and `confounds`
    with `columns`; and `run_lengths`, `run_weights` and `run_noise`, for FitTensors and DenoiseTensors.
    """

    stage = merging.MERGING


class FitTensors(StageInterface):
    """Fit tensors by least squares.

    Takes the 4-D `dwi`; `bval` and `bvec`, unless they lie beside it; and optionally a `mask`.
    Given `corrected_dwi`, its table and `acquired_noise` from CorrectMotion, it fits those instead.
    If they were unwarped, `jacobian` says how their noise varies, and `unwarping` carries the mask.
    Gives `tensor`, `s0`, the `mask` that was fitted, `brain_mask`, the `flat_image` that the
    brain was found in, and `noise`, the standard deviation of the signal's noise.
    """

    stage = tensors.FIT


class DenoiseTensors(StageInterface):
    """Denoise the tensors of a series, or a tensor image alone.

    Takes what `FitTensors` does, with its `tensor`, `s0` and `noise` if it has run; or only a
    `tensor` and perhaps a `mask`.
    Gives `tensor`. From a series it also gives `s0` and the `residual` as a multiple of the
    noise, and if it made the fit itself, `mask`, `brain_mask` and `noise`.
    """

    stage = tensors.DENOISE


class MapTensors(StageInterface):
    """Make the scalar and direction maps of a `tensor` image.

    Gives `fa`; `md`, `ad` and `rd` in mm²/s; `v1` and `colorfa` in world axes; the tensor as
    `mrtrix` or `fsl` lays it out, if `formats` names them; and all of these by name in `files`.
    """

    stage = tensors.MAPS
