"""Decide which series of a study are one acquisition. Nothing else does.

Protocol, geometry and the counters of echoes and coils must always fit. Times that agree to a
fraction of a second then settle it. Any others may be an archive's or an anonymiser's, so the
scanner's tuning and the voxels must not disagree, and the order of the series chooses among equals.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import combinations

from qsmflow.io.dicom.choices import ASK_COILS_OR_REPEATS, COILS, Choices
from qsmflow.io.dicom.converted import ConvertedImage
from qsmflow.io.dicom.image_type import PART_NAMES, processing_in
from qsmflow.io.dicom.importing import likeness
from qsmflow.io.dicom.importing.contrast import is_inverted, subtracts_phases
from qsmflow.io.dicom.importing.plan import Plan, Scan
from qsmflow.io.dicom.importing.stacks import Stack, stacks_within_series
from qsmflow.io.dicom.series import first_few

# Seconds between the stated starts of series, set by judgement.
_SAME_INSTANT = 2.0  # of one acquisition
_LONGEST_LAG = 30.0  # of a magnitude and its phase
_TUNING = ("ImagingFrequency", "ShimSetting")
# Four real magnitudes differ from themselves by up to 0.24 when moved by 8 mm, and by at least 0.4
# when shaded as by two coils that are 22° apart.
_SHADING_OF_COILS = 0.32


def _numbers(stacks: Iterable[Stack]) -> list[int]:
    return sorted({image.series_number for stack in stacks for image in stack.images})


def _listed(stacks: Iterable[Stack]) -> str:
    return first_few(_numbers(stacks), 8)


def _places(stack: Stack) -> set[tuple[float, str]]:
    return {(image.echo_time, image.coil) for image in stack.images}


def _kind(stack: Stack) -> tuple[object, ...]:
    return stack.part, stack.processing, stack.first.image.volumes


def _has_no_own_time(stack: Stack) -> bool:
    """Siemens's scanners write fractions of a second, which an anonymiser's time lacks."""
    clock = stack.first.clock
    return not clock or ("SIEMENS" in stack.first.text("Manufacturer") and clock % 1 == 0)


def _complements(stack: Stack, piece: Stack) -> bool:
    """Whether `piece` could hold further echoes or coils of `stack`, in a series of their own."""
    if (
        stack.first.tables
        or _kind(stack)[:2] != _kind(piece)[:2]
        or _places(stack) & _places(piece)
    ):
        return False
    if not (stack.shares_protocol(piece) and stack.shares_slab(piece)):
        return False
    per_series = defaultdict(set)
    for image in (*stack.images, *piece.images):
        per_series[image.series].add((image.echo_time, image.coil))
    one_echo_each = all(len({time for time, _ in own}) == 1 for own in per_series.values())
    one_coil_each = all(len({coil for _, coil in own}) == 1 for own in per_series.values())
    names = [{image.coil for image in own.images} for own in (stack, piece)]
    if names[0] == names[1] and not stack.coils:
        channels = {stack.first.channel, piece.first.channel} - {""}
        return len(channels) < 2 and (one_echo_each or _counts_on(stack, piece))
    return "" not in names[0] | names[1] and (
        one_coil_each or (one_echo_each and names[0] == names[1])
    )


def _counts_on(stack: Stack, piece: Stack) -> bool:
    """Whether the scanner has numbered their echoes as those of one train."""
    ours, theirs = ({image.echo_number for image in own.images} for own in (stack, piece))
    return 0 not in ours | theirs and ours.isdisjoint(theirs)


def _may_be_one_train(stack: Stack, piece: Stack) -> bool:
    """Whether counters and order allow it, where the times cannot be trusted."""
    if set(piece.times) <= set(stack.times):
        return True
    numbers = [{image.echo_number for image in own.images} - {0} for own in (stack, piece)]
    stated = {stack.stated_echoes, piece.stated_echoes}
    if stated == {1} or (numbers[0] & numbers[1] and max(stated) < 2):
        return False
    # An echo that turns back in time begins the next scan.
    times = [image.echo_time for image in stack.images]
    return (times[-1] - times[0]) * (piece.times[0] - times[-1]) >= 0 or bool(stack.coils)


class Acquisitions:
    """The verdicts on a study. What they leave out, refuse or doubt is written into the plan."""

    def __init__(self, plan: Plan, choices: Choices) -> None:
        self._plan, self._choices = plan, choices
        self._parted: dict[tuple[Stack, Stack], str] = {}
        self._displacements: dict[tuple[ConvertedImage, ConvertedImage], float] = {}

    def _are_named(self, one: Stack, other: Stack) -> bool:
        return any({one.number, other.number} <= group for group in self._choices.same_scan)

    def _is_settled(self, one: Stack, other: Stack) -> bool:
        """By the user, or by times such as only a scanner writes."""
        lag = one.seconds_from(other)
        is_exact = all((own.first.clock or 0) % 1 for own in (one, other))
        return (
            self._are_named(one, other)
            or one.first.series == other.first.series
            or (is_exact and lag is not None and lag <= _SAME_INSTANT)
        )

    def _why_apart(self, one: Stack, other: Stack, longest_lag: float = _SAME_INSTANT) -> str:
        """The evidence that stacks of one protocol were not acquired together, if there is any."""
        if self._is_settled(one, other):
            return ""
        if (lag := one.seconds_from(other) or 0) > longest_lag:
            return f"their times are {lag:.0f} s apart"
        for key in _TUNING:
            ours, theirs = (own.first.sidecar.get(key) for own in (one, other))
            if ours and theirs and ours != theirs:
                return f"their {key} differs"
        pair = one.first, other.first
        if pair not in self._displacements:
            is_comparable = one.shares_voxels(other) and pair[0].coil == pair[1].coil
            self._displacements[pair] = likeness.displacement(*pair) if is_comparable else 0
        moved = self._displacements[pair]
        return f"what they show lies {moved:.0f} mm apart" if moved else ""

    def are_forms_of_one(self, one: Stack, other: Stack) -> bool:
        """Whether both are reconstructions of one acquisition."""
        if not one.shares_protocol(other) or self._why_apart(one, other):
            return False
        # Resampling and combining coils change the noise, but an even scaling does not.
        ours, theirs = ((s.part, s.is_undistorted, s.coils, s.first.product) for s in (one, other))
        if self._is_settled(one, other) or ours != theirs or not one.shares_voxels(other):
            return True
        return not likeness.have_their_own_noise(one.first, other.first)

    def _without_copies(self, images: Sequence[ConvertedImage]) -> list[ConvertedImage]:
        """A series that was sent again may have a new UID, and one of the two may be damaged."""

        def flaws(image: ConvertedImage) -> tuple[bool, ...]:
            return bool(image.fault), bool(image.lacks), image.is_lossy

        kept: dict[object, list[ConvertedImage]] = defaultdict(list)
        for image in sorted(images, key=flaws):
            place = image.series_number, image.part, image.echo_time, image.coil, image.channel
            earlier = kept[*place, processing_in(image.image_type), image.clock]
            if any(
                other.series != image.series
                and (flaws(other) < flaws(image) or other.digest == image.digest)
                and (any(flaws(image)[:2]) or other.image.grid.matches(image.image.grid))
                for other in earlier
            ):
                self._plan.leave_out([image], "a second copy of the same series")
            else:
                earlier.append(image)
        return [image for image in images if image not in self._plan.verdicts]

    def _stack_continued_by(
        self, piece: Stack, stacks: Sequence[Stack], pieces: Sequence[Stack]
    ) -> Stack | None:
        candidates = [stack for stack in stacks if _complements(stack, piece)]
        # Coils or scans with a series for each echo come one after another, or echo by echo.
        kin = [p for p in pieces if _kind(p) == _kind(piece) and p.shares_protocol(piece)]
        to_come = sum(_places(p) == _places(piece) for p in kin[kin.index(piece) :])
        is_by_echo = len(kin) > 1 and kin[0].times == kin[1].times and to_come >= len(candidates)
        for stack in candidates if is_by_echo else reversed(candidates):
            if not (self._is_settled(stack, piece) or _may_be_one_train(stack, piece)):
                continue
            if not (reason := self._why_apart(stack, piece)):
                return stack
            if _counts_on(stack, piece) or piece.stated_echoes > 1:
                self._parted[stack, piece] = reason
        return None

    def _are_twins(self, one: Stack, other: Stack) -> bool:
        """Whether they are alike, and no time tells them apart."""
        return (
            one.first.series != other.first.series
            and (one.part, one.times, one.coils) == (other.part, other.times, other.coils)
            and one.shares_protocol(other)
            and one.shares_voxels(other)
            and ((one.seconds_from(other) or 0) <= _SAME_INSTANT or self._are_named(one, other))
        )

    def _are_coils(self, twins: list[Stack], groups: Sequence[list[Stack]]) -> bool | None:
        """None if there is no telling."""
        if len({stack.first.channel for stack in twins} - {"", "X"}) == len(twins):
            return True
        if self._choices.treat_as:
            return self._choices.treat_as == COILS
        lead = twins[0]
        if len(twins) == 2 and is_inverted(lead.first):
            return False  # a T1w with and without its bias field, if nothing marks which is which
        magnitudes = [
            group
            for group in (twins, *groups)
            if group[0].part == "mag"
            and group[0].shares_protocol(lead)
            and group[0].shares_voxels(lead)
            and (group[0].seconds_from(lead) or 0) <= _LONGEST_LAG
        ]
        if not magnitudes:
            is_copy = len({stack.first.digest for stack in twins}) == 1
            return None if self._is_settled(lead, twins[1]) and not is_copy else False
        shadings = {stack: likeness.shading_of(stack.first) for stack in magnitudes[0]}
        differ = {
            likeness.shading_difference(shadings[one], shadings[other]) > _SHADING_OF_COILS
            # So would a large movement. Among more than three, some pair would then be alike.
            and (len(shadings) > 3 or not self._why_apart(one, other))
            for one, other in combinations(shadings, 2)
        }
        return differ.pop() if len(differ) == 1 else None

    def _join_coils(self, stacks: list[Stack]) -> list[Stack]:
        """Single coils with a series each, and no names, look like repeats but for their shading."""
        groups: list[list[Stack]] = []
        for stack in (s for s in stacks if not (s.coils or s.first.tables)):
            alike = (g for g in groups if _kind(g[0]) == _kind(stack))
            if group := next((g for g in alike if self._are_twins(g[0], stack)), None):
                group.append(stack)
            else:
                groups.append([stack])
        for group in groups:  # the combined image may lie beside them
            if single := [stack for stack in group if stack.first.channel.isdecimal()]:
                group[:] = sorted(single, key=lambda stack: int(stack.first.channel))
        groups = [group for group in groups if len(group) > 1]
        for group, are_coils in [(group, self._are_coils(group, groups)) for group in groups]:
            images = [image for stack in group for image in stack.images]
            if are_coils is None:
                doubt = f"series {_listed(group)} have one time, and may be coils or repeats"
                for image in images:
                    image.fault = image.fault or f"{doubt}\n{ASK_COILS_OR_REPEATS}"
            elif are_coils:
                if not (self._choices.treat_as or group[0].first.channel.isdecimal()):
                    self._plan.notes.append(
                        f"Series {_listed(group)} are taken as single coils of one scan: no time "
                        "tells them apart, and the magnitudes are shaded differently. If they are "
                        "not, import into a new dataset with --treat-as repeats."
                    )
                for n, stack in enumerate(group, 1):
                    for image in stack.images:
                        image.coil_name = f"C{n}"
                group[0].images = images
                stacks = [stack for stack in stacks if stack not in group[1:]]
        return stacks

    def stacks_of(self, images: Sequence[ConvertedImage]) -> list[Stack]:
        """All echoes and coils of each part of each acquisition, in the order of their series."""
        pieces = stacks_within_series(self._without_copies(images))
        stacks: list[Stack] = []
        for piece in pieces:
            if earlier := self._stack_continued_by(piece, stacks, pieces):
                earlier.images += piece.images
            else:
                stacks.append(Stack(list(piece.images)))
        for stack, piece in self._parted:  # later echoes elsewhere show that it has not all
            if len(stack.times) == 1 and not stack.stated_echoes and _counts_on(stack, piece):
                stack.first.stated_echoes = piece.first.echo_number
        return self._join_coils(stacks)

    def _are_alike(self, lead: Stack, other: Stack) -> bool:
        is_same_series = lead.first.series == other.first.series
        # A phase difference states the second echo's time, and its magnitude may be the first's.
        is_field_map = subtracts_phases(lead.first) and subtracts_phases(other.first)
        return (
            (lead.shares_protocol(other) or self._are_named(lead, other))
            and (is_field_map or not set(lead.times).isdisjoint(other.times))
            and not (is_same_series and lead.first.is_enhanced != other.first.is_enhanced)
        )

    def _why_unpaired(self, lead: Stack, other: Stack) -> str:
        # Where an archive has restamped each series, the phase still follows its magnitude.
        follows = other.part == "mag" and lead.number == other.number + 1
        return self._why_apart(lead, other, math.inf if follows else _LONGEST_LAG)

    def can_pair(self, lead: Stack, other: Stack) -> bool:
        """Whether they may be two parts of one acquisition."""
        return self._are_alike(lead, other) and not self._why_unpaired(lead, other)

    def lead_of(self, other: Stack, leads: Sequence[Stack], peers: Sequence[Stack]) -> Stack | None:
        """The phase or real part that was acquired with `other`, which is one of `peers`."""
        if not (candidates := [lead for lead in leads if self._are_alike(lead, other)]):
            return None
        # Without times, repeats are told apart by their order, whichever part comes first.
        earliest = min(peer.number for peer in peers if peer.shares_protocol(other))
        direction = 1 if earliest <= min(lead.number for lead in candidates) else -1
        twins = [p for p in peers if p is other or self._are_twins(p, other)]
        twins = [peer for peer in twins if peer.processing == other.processing]
        has_one_each = len(twins) == len(candidates)

        def distance(lead: Stack) -> tuple[float, ...]:
            ahead = direction * (lead.number - other.number)
            return (
                not self._are_named(lead, other),
                lead.first.series != other.first.series,
                (lead.seconds_from(other) or 0) // _SAME_INSTANT,
                not (lead.shares_voxels(other) or lead.fault or other.fault),
                lead.times != other.times,
                has_one_each and twins.index(other) != candidates.index(lead),
                ahead < 0,
                abs(ahead),
                lead.part == "phase",
            )

        for lead in sorted(candidates, key=distance):
            if not (reason := self._why_unpaired(lead, other)):
                return lead
            self._parted[other, lead] = reason
        return None

    def lag_rank(self, one: Stack, other: Stack) -> float:
        """0 for stacks that began together, and more the further apart they did."""
        return 0 if self._are_named(one, other) else (one.seconds_from(other) or 0) // _SAME_INSTANT

    def _drop_copied_scans(self) -> None:
        kept: list[Scan] = []
        for scan in self._plan.scans:
            for other in (o for o in kept if self._are_twins(o.lead, scan.lead)):
                if (other.volume, other.digests) == (scan.volume, scan.digests):
                    self._plan.leave_out(scan.images, f"a copy of series {other.lead.number}")
                    break
            else:
                kept.append(scan)
        self._plan.scans = kept

    def _note_doubtful_joins(self, scan: Scan) -> None:
        lead, notes = scan.lead, self._plan.notes
        ends = Stack(lead.images[:1]), Stack(lead.images[-1:])
        strays = [
            (lead, s) for s in scan.stacks[1:] if abs(s.number - lead.number) > len(scan.stacks) - 1
        ]
        if any(
            any(map(_has_no_own_time, pair)) and not self._is_settled(*pair)
            for pair in (ends, *strays)
        ):
            notes.append(
                f"Series {_listed(scan.stacks)} state no times of the scanner's, and are taken as one "
                "scan by their protocol, counters and voxels. If they are not, give each scan a folder "
                "of its own, and import those into a new dataset."
            )
        for other in scan.stacks[1:]:
            lag = lead.seconds_from(other) or 0
            if lag > _LONGEST_LAG and not self._are_named(lead, other):
                notes.append(
                    f"Series {lead.number} is paired with the {PART_NAMES[other.part]} of series "
                    f"{other.number} although their times are {lag:.0f} s apart, as it follows that "
                    "series and shows no movement. If the scan was repeated, export both parts of one."
                )

    def _note_doubtful_splits(self) -> None:
        scans, notes = self._plan.scans, self._plan.notes
        settled = {i for s in scans if s.stacks[1:] and not s.lacks for i in s.images}
        settled |= {i for s in scans if s.lead.part == "mag" and not s.lacks for i in s.images}
        parted = {pair: why for pair, why in self._parted.items() if pair[0].first not in settled}
        parted = {pair: why for pair, why in parted.items() if pair[1].first not in settled}
        while parted:
            (one, other), reason = next(iter(parted.items()))
            family = [pair for pair in parted if pair[0].shares_protocol(one)]
            numbers = _numbers(stack for pair in family for stack in pair)
            notes.append(
                f"Series {one.number} and {other.number} are kept apart, as {reason}. If they are "
                f"one scan, import with --same-scan {' '.join(map(str, numbers))}."
            )
            parted = {pair: why for pair, why in parted.items() if pair not in family}

    def _note_twin_runs(self) -> None:
        leads = [scan.lead for scan in self._plan.scans if scan.suffix not in ("dwi", "epi")]
        for n, other in enumerate(leads):
            if not (one := next((o for o in leads[:n] if self._are_twins(o, other)), None)):
                continue
            way = ""
            if one.processing != other.processing:
                way = f" If they are one, use --same-scan {one.number} {other.number}"
            elif other.part != "mag":
                way = " If they are single coils, use --treat-as coils"
            way += " and a new dataset." if way else ""
            self._plan.notes.append(
                f"Series {one.number} and {other.number} are taken as two runs, though no time "
                f"tells them apart.{way}"
            )

    def conclude(self) -> None:
        """Once the plan has its scans: drop copies, and note each verdict that rests on a guess."""
        self._drop_copied_scans()
        for scan in self._plan.scans:
            self._note_doubtful_joins(scan)
        self._note_doubtful_splits()
        if not self._choices.treat_as:
            self._note_twin_runs()
