"""Decide which images of a study make which scans."""

from collections import defaultdict
from collections.abc import Sequence

from qsmflow.io.dicom.choices import Choices
from qsmflow.io.dicom.converted import ConvertedImage
from qsmflow.io.dicom.image_type import (
    DERIVED,
    FIELD_MAP,
    PART_NAMES,
    SWI,
    is_uniform,
    names_no_derivation,
)
from qsmflow.io.dicom.importing import contrast, field_maps
from qsmflow.io.dicom.importing.acquisitions import Acquisitions
from qsmflow.io.dicom.importing.pairing import pair_gradient_echoes
from qsmflow.io.dicom.importing.plan import Plan, Scan
from qsmflow.io.dicom.importing.stacks import Stack
from qsmflow.io.dicom.series import first_few


def _diffusion_scan(stack: Stack, plan: Plan) -> list[Scan]:
    weighted, directed = contrast.count_directions(stack.first)
    if stack.part != "mag" or stack.coils:
        plan.leave_out(stack.images, "tensors are fitted to the combined magnitude")
    elif contrast.diffusion_table(stack.first) is None:
        plan.refuse(stack.images, "its .bval or .bvec is missing, or does not fit its volumes")
    elif weighted and not directed:
        plan.leave_out(stack.images, "a diffusion map, without directions")
    else:
        return [Scan("epi" if contrast.is_unweighted_epi(stack.first) else "dwi", [stack])]
    return []


def _is_one_of_two_inversions(stack: Stack, others: Sequence[Stack]) -> bool:
    def timing(one: Stack) -> tuple[float, float]:
        return one.first.number("RepetitionTime"), one.first.number("InversionTime")

    return all(timing(stack)) and any(
        timing(other)[0] == timing(stack)[0]
        and timing(other)[1] not in (0, timing(stack)[1])
        and other.shares_voxels(stack)
        for other in others
    )


def _anatomical_scan(stack: Stack, others: Sequence[Stack], plan: Plan) -> list[Scan]:
    first, is_spin_echo = stack.first, contrast.is_spin_echo(stack.first)
    reason = "a spin echo that is not T1w, T2w or multi-echo"
    if stack.part != "mag":
        reason = f"QSM cannot use the phase of {'a spin echo' if is_spin_echo else 'an inversion'}"
    elif len(stack.images) == 1 and contrast.is_unweighted_epi(first):
        return [Scan("epi", [stack])]
    elif contrast.is_echo_planar(first):
        reason = "an echo-planar scan with neither phase for QSM nor diffusion directions"
    elif first.image.volumes > 1 and not first.fault:
        reason = "a time series"
    elif stack.coils:
        reason = "single coils without phase"
    elif is_uniform(first.image_type) and len(stack.times) == 1:
        return [Scan("T1w", [stack])]
    elif _is_one_of_two_inversions(stack, others):
        reason = "one of several inversion times, as of MP2RAGE, whose UNI image is the T1w"
    elif is_spin_echo and len(stack.times) > 1:
        return [Scan("MESE", [stack])]
    elif contrast.is_t1_weighted(first) and (len(stack.times) == 1 or contrast.is_inverted(first)):
        later = [image for image in stack.images if image.echo_time > stack.times[0]]
        plan.leave_out(later, "a later echo of a T1w")
        return [Scan("T1w", [Stack([image for image in stack.images if image not in later])])]
    elif is_spin_echo and contrast.is_t2_weighted(first):
        return [Scan("T2w", [stack])]
    elif not is_spin_echo:
        reason = "a gradient echo without phase. For QSM, export its phase too"
    plan.leave_out(stack.images, reason)
    return []


def _preference(scan: Scan) -> tuple[bool, ...]:
    """An evenly lit T1w registers best. Models are fitted to the images least processed."""
    lead = scan.lead
    if scan.suffix in ("T1w", "T2w"):
        marks = "MEAN" in lead.processing, "NORM" in lead.processing, lead.is_undistorted
        return not lead.first.is_lossy, *marks
    return not lead.first.is_lossy, not lead.is_undistorted, "NORM" not in lead.processing


def _add_best_forms(scans: Sequence[Scan], plan: Plan, acquisitions: Acquisitions) -> None:
    for scan in scans:
        alternatives = [
            o
            for o in scans
            if o.suffix == scan.suffix
            and _preference(o) > _preference(scan)
            and acquisitions.are_forms_of_one(o.lead, scan.lead)
        ]
        if best := max(alternatives, key=_preference, default=None):
            plan.leave_out(scan.images, f"another reconstruction of series {best.lead.number}")
        elif plan.is_sound(scan.stacks):
            plan.scans.append(scan)


def _note_filtered_phase(
    images: Sequence[ConvertedImage], plan: Plan, acquisitions: Acquisitions
) -> None:
    """Note phase that comes with a Siemens SWI. No header says if it was high-pass filtered."""
    weighted = [Stack([image]) for image in images if image.product == SWI]
    for lead in (scan.lead for scan in plan.scans):
        is_suspect = lead.part == "phase" and "SIEMENS" in lead.first.text("Manufacturer")
        if (
            is_suspect
            and not lead.coils
            and any(acquisitions.are_forms_of_one(lead, swi) for swi in weighted)
        ):
            plan.notes.append(
                f"Series {lead.number} comes with an SWI, for which Siemens may filter the phase. "
                "If qsmflow finds that it has, reconstruct the scan again without SWI."
            )


def _note_lossy(plan: Plan) -> None:
    for suffix, stack in ((scan.suffix, stack) for scan in plan.scans for stack in scan.stacks):
        if any(image.is_lossy for image in stack.images):
            is_for_qsm = stack.part != "mag" and suffix in ("MEGRE", "T2starw")
            harm = "can lower χ by a quarter" if is_for_qsm else "blurs detail"
            plan.warnings.append(
                f"The {PART_NAMES[stack.part]} of series {stack.number} has been through "
                f"lossy compression, which {harm}. Export it from the scanner without loss, and "
                "import that into a new dataset."
            )


def _trust_relabelled(images: Sequence[ConvertedImage], choices: Choices) -> None:
    """Some archives mark all that they hand out as DERIVED. A true derivative names its kind, or
    has its original beside it.
    """
    originals = [Stack([image]) for image in images if not image.product]
    for image in (image for image in images if image.product == DERIVED):
        own = Stack([image])
        has_original = any(
            (other.part, other.times) == (own.part, own.times)
            and other.shares_protocol(own)
            and not other.first.fault
            for other in originals
        )
        is_plain = names_no_derivation(image.image_type) and not has_original
        # Siemens itself marks some diffusion series so, and `why_unusable` judges those.
        is_plain &= not (originals and (image.tables or "DIFFUSION" in image.image_type))
        is_diffusion = contrast.count_directions(image)[1] >= 6
        image.is_taken_as_acquired = (is_plain or choices.allow_derived) and not is_diffusion


def _note_relabelled(plan: Plan) -> None:
    images = (image for scan in plan.scans for image in scan.images)
    if numbers := sorted({image.series_number for image in images if image.is_taken_as_acquired}):
        plan.notes.append(
            f"Series {first_few(numbers, 8)}: marked DERIVED, as some archives mark everything, "
            "and taken as acquired. If it was filtered, import the original instead."
        )


def plan_study(images: Sequence[ConvertedImage], choices: Choices, any_unreadable: bool) -> Plan:
    """With `any_unreadable`, the study has a file too damaged to say what it was."""
    plan, series, with_map = Plan(), defaultdict(list), set()
    acquisitions = Acquisitions(plan, choices)
    _trust_relabelled(images, choices)
    for image in images:
        series[image.series].append(image)
    for image in images:
        if reason := contrast.why_unusable(image, series[image.series]):
            way_on = " (--allow-derived takes it)" if reason == DERIVED else ""
            plan.leave_out([image], reason + way_on)
            with_map |= {image.series} if reason == FIELD_MAP else set()
    diffusion, gradient, others = [], [], []
    usable = [image for image in images if image not in plan.verdicts]
    with_tables = {image.series for image in usable if image.tables}
    for stack in acquisitions.stacks_of(usable):
        first = stack.first
        if first.tables or (first.series in with_tables and first.part != "mag"):
            diffusion.append(stack)
        elif first.series in with_map and field_maps.resembles_field_map([stack]):
            plan.leave_out(stack.images, "an image from which the scanner made its field map")
        elif (
            contrast.is_spin_echo(first)
            or contrast.is_inverted(first)
            or "DIFFUSION" in first.image_type
        ):
            others.append(stack)
        else:
            gradient.append(stack)
    for stack in pair_gradient_echoes(gradient, plan, acquisitions, any_unreadable):
        if stack.first.series in with_map:
            plan.leave_out(stack.images, "the magnitude of a field map")
        else:
            others.append(stack)
    scans = [scan for stack in diffusion for scan in _diffusion_scan(stack, plan)]
    scans += [scan for stack in others for scan in _anatomical_scan(stack, others, plan)]
    _add_best_forms(scans, plan, acquisitions)
    for name in sorted(with_map):
        field_maps.add_hertz_map(series[name], plan)
    _note_filtered_phase(images, plan, acquisitions)
    plan.scans.sort(key=lambda scan: (scan.lead.number, scan.lead.first.clock or 0))
    acquisitions.conclude()
    _note_lossy(plan)
    _note_relabelled(plan)
    return plan
