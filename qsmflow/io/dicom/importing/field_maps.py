"""Make scans of the images that measure the field: gradient-echo maps, and unweighted EPI."""

from collections.abc import Sequence

from qsmflow.io.dicom.converted import ConvertedImage
from qsmflow.io.dicom.importing import contrast
from qsmflow.io.dicom.importing.plan import Plan, Scan
from qsmflow.io.dicom.importing.stacks import Stack

# Times are in s and sizes in mm. The real field maps at hand have echoes at up to 12.5 ms, and
# voxels of 3 mm or more; the margins are set by judgement.
_LATEST_ECHO, _FINEST_VOXEL = 0.015, 1.9
_WIDEST_STEP = 0.0048  # fat and water are in phase again after 4.76 ms at 1.5 T
_STEPS_IN_BIDS = (0.0001, 0.01)


def echo_times(stacks: Sequence[Stack]) -> list[float]:
    return sorted({time for stack in stacks for time in stack.times})


def resembles_field_map(stacks: Sequence[Stack]) -> bool:
    """Whether a gradient echo has coarse voxels, and at most two echoes that are early and close."""
    times, lead = echo_times(stacks), stacks[0]
    return (
        max(len(times), lead.stated_echoes) <= 2
        and times[-1] <= _LATEST_ECHO
        and times[-1] - times[0] <= _WIDEST_STEP
        and min(lead.first.image.grid.spacing) >= _FINEST_VOXEL
    )


def is_field_map(stacks: Sequence[Stack]) -> bool:
    """Whether a gradient echo was made to be one. A 3-D scan may have been meant for QSM."""
    lead = stacks[0]
    is_plain = len(echo_times(stacks)) == 2 and not (contrast.is_3d(lead.first) or lead.coils)
    return contrast.subtracts_phases(lead.first) or (is_plain and resembles_field_map(stacks))


def add_phase_map(stacks: list[Stack], plan: Plan) -> None:
    """Add two phases or their difference. The phase leads the stacks, and a magnitude ends them."""
    phase, magnitude = stacks[0], stacks[-1]
    is_difference, times = len(phase.times) == 1, echo_times(stacks)
    needed = times[:1] if is_difference else times
    if phase.part != "phase" or phase.coils or phase.first.image.volumes > 1:
        reason = "a field map in a form that BIDS does not have"
    elif magnitude.part != "mag" or len(times) != 2 or not set(needed) <= set(magnitude.times):
        reason = "a field map without its magnitude. Export that too"
    elif not _STEPS_IN_BIDS[0] <= times[-1] - times[0] <= _STEPS_IN_BIDS[1]:
        reason = "a field map whose echoes are too close or too far apart for BIDS"
    else:
        plan.scans.append(Scan("phasediff" if is_difference else "phase1", stacks))
        return
    plan.leave_out([image for stack in stacks for image in stack.images], reason)


def add_hertz_map(series: Sequence[ConvertedImage], plan: Plan) -> None:
    """Add the map that a scanner has computed, with the first magnitude of its series."""
    for field in (Stack([image]) for image in series if contrast.is_in_hertz(image)):
        magnitudes = [
            Stack([image])
            for image in sorted(series, key=lambda image: image.echo_time)
            if image.part == "mag" and image.echo_time and not contrast.is_in_hertz(image)
        ]
        fitting = [own for own in magnitudes if own.shares_voxels(field) or own.fault]
        if not fitting or field.first.image.volumes > 1:
            plan.leave_out(field.images, "a field map that is not one volume beside its magnitude")
        elif plan.is_sound([field, fitting[0]]):
            plan.scans.append(Scan("fieldmap", [field, fitting[0]]))
