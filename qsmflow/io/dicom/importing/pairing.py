"""Make gradient-echo scans: choose each acquisition's phase, and the magnitude that goes with it."""

from collections.abc import Sequence

from qsmflow.io.dicom.choices import ASK_COILS_OR_REPEATS
from qsmflow.io.dicom.image_type import PART_NAMES
from qsmflow.io.dicom.importing import contrast, field_maps, likeness
from qsmflow.io.dicom.importing.acquisitions import Acquisitions
from qsmflow.io.dicom.importing.plan import Plan, Scan
from qsmflow.io.dicom.importing.stacks import Stack, missing_slices

# A scan's lead is its phase or real part.


def _best_match(lead: Stack, others: Sequence[Stack], acquisitions: Acquisitions) -> Stack | None:
    def mismatch(other: Stack) -> tuple[float, ...]:
        return (
            bool(lead.coils) != bool(other.coils),
            acquisitions.lag_rank(lead, other),
            lead.is_undistorted != other.is_undistorted,
            not (lead.shares_voxels(other) or other.fault),
            other.first.is_lossy,
            len(lead.processing ^ other.processing),
            abs(lead.number - other.number),
        )

    return min(others, key=mismatch, default=None)


def _phase_rank(
    lead: Stack, magnitudes: Sequence[Stack], acquisitions: Acquisitions
) -> tuple[float, ...]:
    """Lower is better: the phase of single coils, and phase that was not interpolated."""
    matched = any(
        lead.is_undistorted == other.is_undistorted and acquisitions.can_pair(lead, other)
        for other in magnitudes
    )
    return (
        lead.first.is_lossy,
        not lead.coils,
        # GE corrects distortion after it has taken the phase. BIDS's field maps need the phase.
        (lead.part == "real") != (lead.first.is_ge and not field_maps.is_field_map([lead])),
        not matched,
        lead.is_undistorted,
        len(lead.processing),
    )


def _preferred_forms(
    leads: list[Stack], magnitudes: Sequence[Stack], plan: Plan, acquisitions: Acquisitions
) -> list[Stack]:
    preferred, ranks = [], {lead: _phase_rank(lead, magnitudes, acquisitions) for lead in leads}
    for lead in leads:
        alternatives = [
            o
            for o in leads
            if o.times == lead.times
            and ranks[o] < ranks[lead]
            and acquisitions.are_forms_of_one(o, lead)
        ]
        if (best := min(alternatives or [lead], key=ranks.__getitem__)) is lead:
            preferred.append(lead)
            continue
        form = "its single coils" if best.coils and not lead.coils else "another form of it"
        if best.part != lead.part:
            form = "its phase" if best.part == "phase" else "its real and imaginary parts"
        plan.leave_out(lead.images, f"series {best.number} has {form}, which QSM prefers")
    return preferred


def _is_phase_difference(lead: Stack, magnitude: Stack | None) -> bool:
    """A phase difference is one image for two echoes, and has the second's echo time."""
    if lead.part != "phase" or len(lead.times) > 1:
        return False
    if contrast.subtracts_phases(lead.first):
        return True
    if contrast.keeps_each_phase(lead.first):
        return False
    if magnitude is None:
        return lead.first.number("EchoNumber") == 2 and "EchoTime1" in lead.first.sidecar
    return magnitude.times[1:] == lead.times and not lead.fault


def _disagreement(lead: Stack, other: Stack) -> str:
    def named(stack: Stack) -> str:
        return f"the {PART_NAMES[stack.part]} (series {stack.number})"

    for one, two in ((lead, other), (other, lead)):
        if len(one.coils) < len(two.coils) or not set(one.coils) >= set(two.coils):
            return f"{named(one)} lacks coils that {named(two)} has"
    if lead.shares_voxels(other):
        is_magnitude = lead.part == "phase" and likeness.are_one_picture(lead.first, other.first)
        return f"{named(lead)} is labelled so, but shows the magnitude" if is_magnitude else ""
    one, two = sorted((lead, other), key=lambda stack: sum(stack.first.image.grid.shape))
    if which := missing_slices(one.first, two.first):
        return f"in {named(one)}, {which}"
    return f"slices are missing from {named(one)}, or lie elsewhere than those of {named(two)}"


def _with_common_echoes(stacks: list[Stack], plan: Plan) -> tuple[list[Stack], str]:
    """The parts cut to the echoes that they all have, and a phrase for what that leaves out."""
    times = [set(stack.times) for stack in stacks]
    common, lacks = set.intersection(*times), ""
    for stack in stacks:
        if absent := sorted(set.union(*times) - set(stack.times)):
            which = ", ".join(f"{1000 * time:g}" for time in absent)
            which = f"echoes at TE {which} ms are" if absent[1:] else f"echo at TE {which} ms is"
            lacks = f"the {which} missing from the {PART_NAMES[stack.part]} (series {stack.number})"
        spare = [image for image in stack.images if image.echo_time not in common]
        plan.leave_out(spare, "another part of the scan lacks this echo")
    return [Stack([i for i in stack.images if i.echo_time in common]) for stack in stacks], lacks


def _repeats_to_import(stacks: list[Stack], plan: Plan) -> list[int | None]:
    """The repeats to make runs of; [None] keeps the images whole."""
    first, images = stacks[0].first, [image for stack in stacks for image in stack.images]
    if (count := first.image.volumes) == 1:
        return [None]
    is_epi = contrast.is_echo_planar(first)
    if first.repeats or is_epi:
        if count <= contrast.MOST_REPEATS and (contrast.is_3d(first) or not is_epi):
            return list(range(count))
        plan.leave_out(images, "a time series")
        return []
    ambiguity = (
        f"{count} volumes for each echo, and the headers do not say if they are coils or repeats"
    )
    if first.repeats is None:
        plan.notes.append(f"Series {first.series_number} has {ambiguity}. qsmflow will ask.")
        return [None]
    plan.refuse(images, f"it has {ambiguity}\n{ASK_COILS_OR_REPEATS}")
    return []


def _add_notes(lead: Stack, magnitude: Stack | None, plan: Plan) -> None:
    series = f"Series {lead.number}"
    if lead.part == "phase" and magnitude is None:
        plan.notes.append(f"{series} has no magnitude. Add its files and import again, if you can.")
    if magnitude and lead.is_undistorted != magnitude.is_undistorted:
        plan.notes.append(
            f"{series} and its magnitude differ in distortion correction. Export both without it."
        )
    if len(lead.times) == 2 and field_maps.resembles_field_map([lead]):
        plan.notes.append(f"{series} is taken as a QSM scan, but has the timing of a field map.")
    if lead.first.is_ge:
        plan.notes.append(
            f"{series} keeps GE's sign of phase. If the veins are dark, run with --phase-sign -1."
        )


def _add_scan(
    lead: Stack, owned: list[Stack], plan: Plan, acquisitions: Acquisitions, any_unreadable: bool
) -> None:
    magnitude, imaginary = (
        _best_match(lead, [stack for stack in owned if stack.part == part], acquisitions)
        for part in ("mag", "imag")
    )
    if magnitude and magnitude.coils and not lead.coils:
        magnitude = None
    stacks = [stack for stack in (lead, imaginary, magnitude) if stack]
    images = [image for stack in stacks for image in stack.images]
    for spare in (stack for stack in owned if stack not in stacks):
        phase = f"the phase of series {lead.number}"
        better = magnitude and f"series {magnitude.number} matches {phase} better"
        plan.leave_out(spare.images, better or f"its coils are not combined, unlike {phase}")
    is_field_map = field_maps.is_field_map(stacks)
    if not _is_phase_difference(lead, magnitude):
        is_field_map &= len(lead.times) == 2
    elif not (is_field_map and "SIEMENS" in lead.first.text("Manufacturer")):
        plan.leave_out(images, "a phase difference, or a scan that has lost its first phase")
        return
    if lead.first.image.volumes > contrast.MOST_REPEATS and contrast.is_echo_planar(lead.first):
        plan.leave_out(images, "a time series")
        return
    if not plan.is_sound(stacks):
        return
    reasons = [_disagreement(lead, other) for other in stacks[1:]]
    if not is_field_map and not set(lead.times).intersection(*(stack.times for stack in stacks)):
        reasons.append("its parts have no echo in common")
    if not all(lead.times):
        reasons.append("it states no echo time")
    if len(stacks) == 1 and (any_unreadable or lead.coils or lead.part == "real"):
        reasons.append(f"its {'imaginary part' if lead.part == 'real' else 'magnitude'} is missing")
    if reason := next(filter(None, reasons), ""):
        plan.refuse(images, reason)
    elif is_field_map:
        field_maps.add_phase_map(stacks, plan)
    elif volumes := _repeats_to_import(stacks, plan):
        stacks, lacks = _with_common_echoes(stacks, plan)
        suffix = "MEGRE" if len(stacks[0].times) > 1 else "T2starw"
        plan.scans += [Scan(suffix, stacks, volume, lacks) for volume in volumes]
        _add_notes(lead, magnitude, plan)


def pair_gradient_echoes(
    stacks: Sequence[Stack], plan: Plan, acquisitions: Acquisitions, any_unreadable: bool
) -> list[Stack]:
    """Add the scans to the plan, and return the magnitudes that have no phase.

    With `any_unreadable`, the study has a file too damaged to say what it was.
    """
    phases, reals, imaginaries, magnitudes = (
        [stack for stack in stacks if stack.part == part]
        for part in ("phase", "real", "imag", "mag")
    )
    owners = {other: acquisitions.lead_of(other, reals, imaginaries) for other in imaginaries}
    for stack in (*reals, *imaginaries):
        if not (owners.get(stack) or stack in owners.values()):
            absent = "imaginary" if stack.part == "real" else "real"
            plan.leave_out(stack.images, f"it has no {absent} part beside it")
    paired = [real for real in reals if real in owners.values()]
    leads = sorted([*phases, *paired], key=lambda stack: stack.number)
    leads = _preferred_forms(leads, magnitudes, plan, acquisitions)
    for other, real in owners.items():
        if real and real not in leads:
            plan.verdicts |= dict.fromkeys(other.images, plan.verdicts[real.first])
    owners |= {other: acquisitions.lead_of(other, leads, magnitudes) for other in magnitudes}
    for lead in leads:
        owned = [other for other in owners if owners[other] is lead]
        _add_scan(lead, owned, plan, acquisitions, any_unreadable)
    return [stack for stack in magnitudes if owners[stack] is None]
