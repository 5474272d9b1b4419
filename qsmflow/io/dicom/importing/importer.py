"""Import an export study by study, and say what became of every series."""

import os
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

import filelock

from qsmflow.compute.folders import cache_folder
from qsmflow.errors import InputError
from qsmflow.io.bids.names import stem_of
from qsmflow.io.dicom.choices import NO_CHOICES, Choices
from qsmflow.io.dicom.conversion import convert
from qsmflow.io.dicom.converted import ConvertedImage
from qsmflow.io.dicom.identity import Censor, Person, Study
from qsmflow.io.dicom.image_type import PART_NAMES
from qsmflow.io.dicom.importing.converted_folder import (
    as_one_study,
    holds_several_studies,
    read_converted,
)
from qsmflow.io.dicom.importing.earlier import from_same_series, has_voxels_of
from qsmflow.io.dicom.importing.labels import Labeller, RequestedLabels
from qsmflow.io.dicom.importing.links import links_between
from qsmflow.io.dicom.importing.naming import name_scans, scan_token
from qsmflow.io.dicom.importing.plan import FAILED, LEFT_OUT, Plan, Scan
from qsmflow.io.dicom.importing.planning import plan_study
from qsmflow.io.dicom.importing.record import ImportedScan, ImportRecord
from qsmflow.io.dicom.importing.writing import describe_dataset, targets_of, write_target
from qsmflow.io.dicom.inventory import list_files
from qsmflow.io.dicom.series import Series, first_few, sort_into_series
from qsmflow.io.files.atomic import require_writable
from qsmflow.io.files.text import read_json

_ASK_FOR_THE_REST = (
    "Export the whole scan and repeat the command, or add --allow-incomplete to import this part."
)


@dataclass
class ImportSummary:
    """Counts of scans, and a sentence on each series or file that is damaged or incomplete.

    `needs_files` says that some of those name no way on but to fetch the files again.
    """

    added: int = 0
    present: int = 0
    needs_files: bool = False
    failures: list[str] = field(default_factory=list)


@dataclass
class _ConvertedStudy:
    """A study's images, and a verdict on each series (by number) that gave none."""

    images: list[ConvertedImage] = field(default_factory=list)
    verdicts: list[tuple[int, str]] = field(default_factory=list)
    damaged: list[ConvertedImage] = field(default_factory=list)


def _check_destination(source: Path, dataset: Path) -> None:
    if dataset.resolve() == source.resolve():
        raise InputError("BIDS_DIR is DICOM_DIR. Give the dataset a folder of its own.")
    require_writable(dataset)
    description = dataset / "dataset_description.json"
    if description.exists() and read_json(description).get("DatasetType") == "derivative":
        raise InputError(
            f"{dataset} holds derivatives. Import into a raw dataset, or a new folder."
        )


@contextmanager
def _locked(dataset: Path) -> Iterator[None]:
    """Lock the dataset, as two imports at once would give two people the same label."""
    dataset.mkdir(parents=True, exist_ok=True)
    if sys.platform == "win32":  # which cannot lock a folder
        with filelock.FileLock(cache_folder() / "import.lock"):
            yield
        return
    import fcntl

    descriptor = os.open(dataset, os.O_RDONLY)
    try:
        with suppress(OSError):  # some network file systems lock no folders
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _description(images: Sequence[ConvertedImage]) -> str:
    first, times = images[0], sorted({1000 * image.echo_time for image in images})
    shape = (*first.image.grid.shape, first.image.volumes)[: 3 + (first.image.volumes > 1)]
    coils = len({image.coil for image in images})
    words = [PART_NAMES[first.part], "x".join(map(str, shape))]
    if len(times) > 1:
        words.append(f"{len(times)} echoes at {times[0]:g} to {times[-1]:g} ms")
    elif times[0]:
        words.append(f"TE {times[0]:g} ms")
    return ", ".join(words + ([f"{coils} coils"] if coils > 1 else []))


class _Importer:
    def __init__(
        self,
        dataset: Path,
        requested: RequestedLabels,
        choices: Choices,
        censor: Censor,
        dry_run: bool,
        say: Callable[[str], None],
    ) -> None:
        self._dataset, self._censor, self._dry_run, self._say = dataset, censor, dry_run, say
        self._record, self._choices = ImportRecord(dataset), choices
        self._subjects: dict[Person, str] = {}
        self._seen: set[str] = set()
        self.labeller = Labeller(dataset, self._record, requested)
        self.summary = ImportSummary()

    def fail(self, sentence: str) -> None:
        self.summary.failures.append(sentence)
        self.summary.needs_files = True
        self._say(f"{FAILED}: {sentence}")

    def _truncated_sentence(self, names: Sequence[PurePosixPath]) -> str:
        listed = first_few(list(map(self._censor.file, names)), 5)
        return f"{listed} {'are' if len(names) > 1 else 'is'} truncated"

    def convert(self, all_series: Iterable[Series], scratch: Path) -> _ConvertedStudy:
        found = _ConvertedStudy()
        for series in all_series:
            number = series.first.series_number
            if not series.first.is_mr:
                found.verdicts.append((number, f"{LEFT_OUT}: not MR images"))
                continue
            done = convert(series, scratch, self._choices)
            cut = self._truncated_sentence(series.truncated) if series.truncated else ""
            fault = cut or done.hole or done.failed
            for image in done.images:
                image.fault = fault or image.fault
            found.images += done.images
            if cut or (done.hole and done.failed):  # what is left may pass for another kind of scan
                found.damaged += done.images
            found.verdicts += [(number, f"{LEFT_OUT}: {product}") for product in done.products]
            if fault and not done.images:
                found.verdicts.append((number, f"{FAILED}: {fault}"))
        return found

    def _write(
        self, entry: ImportedScan, scan: Scan, links: Mapping[str, Any]
    ) -> dict[ConvertedImage, str]:
        """Write what the dataset lacks of a scan, and return each image's verdict."""
        name = f"{stem_of(entry.entities)}_{entry.suffix}"
        targets = list(targets_of(scan, entry.entities, self._dataset))
        new = [target for target in targets if not target.is_written]
        if new and not self._dry_run:
            describe_dataset(self._dataset, scan, entry.entities)
            for target in new:
                write_target(scan, target, links)
        self.summary.added += bool(new)
        self.summary.present += not new
        verb = "would be imported as" if self._dry_run else "imported as"
        if (sources := links.get("B0FieldSource")) and new:
            name += (
                f", with the field {sources if isinstance(sources, str) else ' or '.join(sources)}"
            )
        return {t.source: f"{verb if t in new else 'already there as'} {name}" for t in targets}

    def _is_written(self, token: str, scan: Scan) -> bool:
        return any(
            target.is_written
            for entry in self._record.scans
            if entry.scan == token
            for target in targets_of(scan, entry.entities, self._dataset)
        )

    def _admits(self, token: str, scan: Scan, plan: Plan) -> bool:
        """A part of a scan arrives only if it is asked for, or is there from before."""
        if not (lacks := scan.lacks):
            return True
        if self._choices.allow_incomplete or self._is_written(token, scan):
            plan.notes.append(f"Series {scan.lead.number} is incomplete: {lacks}.")
            return True
        plan.refuse(scan.images, f"{lacks}\n{_ASK_FOR_THE_REST}")
        return False

    def _recognised(
        self, scans: dict[str, Scan], study: Study, session: dict[str, str], plan: Plan
    ) -> dict[str, Scan]:
        """A scan that comes again under new UIDs gets the token that it had."""
        known = {entry.scan for entry in self._record.scans}
        found: dict[str, Scan] = {}
        kin = {
            token: list(from_same_series(scan, study, session, self._record, self._dataset))
            for token, scan in scans.items()
        }
        for token, scan in scans.items():
            free = (e for e in kin[token] if not (token in known or e.scan in {*scans, *found}))
            same = (entry.scan for entry in free if has_voxels_of(entry, scan, self._dataset))
            found[next(same, token)] = scan
        for token, scan in scans.items():
            if names := [
                f"{stem_of(e.entities)}_{e.suffix}" for e in kin[token] if e.scan not in found
            ]:
                plan.notes.append(
                    f"The dataset also has {first_few(names, 8)} from series {scan.lead.number} or "
                    "its other parts. Delete the files of the version that you do not want."
                )
        return found

    def _label_and_write(self, study: Study, plan: Plan) -> str:
        """Label and write the plan's scans, and return the session's name."""
        scans: dict[str, Scan] = {}
        for scan in plan.scans:
            if (token := scan_token(scan, study, self._record)) in self._seen:
                plan.leave_out(scan.images, "a second copy of the same scan")
            elif self._admits(token, scan, plan):
                scans[token] = scan
                self._seen.add(token)
        if not scans:
            return "nothing to import"
        subject, session, notes = self.labeller.labels(study, scans)
        plan.notes += notes
        for person, other in self._subjects.items():
            if other != subject and person.resembles(study.person):
                plan.notes.append(
                    f"Its patient has the ID or the name of sub-{other}, but differs otherwise, so "
                    "is kept apart. To join them, import with --subject and --same-person."
                )
        self._subjects[study.person] = subject
        entities = {"sub": subject, "ses": session}
        scans = self._recognised(scans, study, entities, plan)
        for entry in name_scans(scans, study, entities, self._record, self._dataset):
            if not self._dry_run:
                self._record.save(entry)
        entries = {scans[entry.scan]: entry for entry in self._record.scans if entry.scan in scans}
        leads = {
            scan: next(targets_of(scan, entries[scan].entities, self._dataset))
            for scan in scans.values()
        }
        links, written = links_between(leads, self._dataset), defaultdict(list)
        for scan in scans.values():
            for image, verdict in self._write(entries[scan], scan, links.get(scan, {})).items():
                written[image].append(verdict)
        plan.verdicts |= {image: "; ".join(verdicts) for image, verdicts in written.items()}
        return stem_of(entities)

    def add_study(
        self, title: str, study: Study, found: _ConvertedStudy, any_unreadable: bool
    ) -> None:
        if len(study.moment) >= 8:
            date = f"{study.moment[:4]}-{study.moment[4:6]}-{study.moment[6:8]}"
            time = f" {study.moment[8:10]}:{study.moment[10:12]}" if study.moment[10:] else ""
            title += "" if study.moment[:8] == study.person.birth else f" ({date}{time})"
        if not study.uid and holds_several_studies(found.images):
            self.fail(
                f"{title} has two acquisitions under one series number, and no sidecar says whose "
                "they are. Put each study in a folder of its own, or convert with `dcm2niix -ba n`."
            )
            return
        any_unreadable = any_unreadable or any(
            verdict.startswith(FAILED) for _, verdict in found.verdicts
        )
        plan = plan_study(found.images, self._choices, any_unreadable)
        for image in found.damaged:
            plan.refuse([image], image.fault)
        if not study.uid and plan.scans:
            plan.notes.append(
                "Its sidecars name no study, so these files are taken as one person's visit "
                "because they share a folder. If they are not, give each visit a folder."
            )
        self._say(f"{title}: {self._label_and_write(study, plan)}")
        groups = defaultdict(list)
        for image in found.images:
            groups[image.series_number, image.part, plan.verdicts[image]].append(image)
        lines = [(n, f" ({_description(own)})", verdict) for (n, _, verdict), own in groups.items()]
        lines += [(number, "", verdict) for number, verdict in found.verdicts]
        refused: dict[str, set[int]] = defaultdict(set)
        for number, description, verdict in sorted(lines):
            self._say(f"  series {number}{description}: {verdict.splitlines()[0]}")
            if verdict.startswith(FAILED):
                refused[verdict.removeprefix(f"{FAILED}: ")].add(number)
        for reason, numbers in refused.items():
            sentence = ". ".join(reason.splitlines())
            self.summary.failures.append(
                f"{title}, series {first_few(sorted(numbers), 8)}: {sentence}"
            )
            self.summary.needs_files |= sentence == reason
        for note in dict.fromkeys(plan.notes):
            self._say(f"  note: {note}")
        for warning in dict.fromkeys(plan.warnings):
            self._say(f"  WARNING: {warning}")


def import_dicom(
    source: Path,
    dataset: Path,
    requested: RequestedLabels,
    *,
    dry_run: bool,
    say: Callable[[str], None],
    choices: Choices = NO_CHOICES,
) -> ImportSummary:
    """Add to a BIDS dataset what is new in a folder or zip. `say` gets each line of the account."""
    _check_destination(source, dataset)
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="qsmflow-")))
        inventory = list_files(source, scratch, protected=dataset)
        dicom = sort_into_series(inventory)
        folder = read_converted([] if dicom.studies else dicom.others)
        converted = as_one_study(folder.studies) if requested.names_a_session else folder.studies
        studies = sorted([*dicom.studies, *converted], key=lambda study: (study.moment, study))
        censor = Censor({*dicom.people, *(study.person for study in studies)})
        unreadable = [*inventory.unreadable, *((name, "is truncated") for name in dicom.unassigned)]
        damaged_files = [
            f"{censor.file(name)} {trouble}" for name, trouble in unreadable
        ] + folder.failures
        if not studies and not damaged_files:
            raise InputError(
                "DICOM_DIR holds no DICOM images, and no NIfTI images with dcm2niix's sidecars. "
                "Check the path, and unpack any archive that is not a zip."
            )
        if studies and not dry_run:
            stack.enter_context(_locked(dataset))
        importer = _Importer(dataset, requested, choices, censor, dry_run, say)
        importer.labeller.check(studies)
        for n, study in enumerate(studies, 1):
            with tempfile.TemporaryDirectory(dir=scratch) as own:
                found = importer.convert(dicom.studies.get(study, ()), Path(own))
                found.images += converted.get(study, ())
                found.damaged += [image for image in converted.get(study, ()) if image.fault]
                importer.add_study(f"Study {n}", study, found, bool(damaged_files))
        for sentence in damaged_files:
            importer.fail(sentence)
    for count, what in (
        (len(dicom.others) - folder.files_used, "file(s) that are not DICOM"),
        (
            folder.without_sidecar,
            "NIfTI image(s) without a sidecar, which dcm2niix omits if it fails",
        ),
        (inventory.links, "link(s) in a zip"),
    ):
        if count > 0:
            say(f"Passed over {count} {what}.")
    return importer.summary
