"""Decide which of a session's diffusion runs are fitted together, and name their outputs."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

from qsmflow.errors import InputError
from qsmflow.findings import collecting
from qsmflow.findings.table.runs import RUNS_KEPT_APART, RUNS_MERGEABLE
from qsmflow.io.bids.discovery import FileGroup, merged_entities, names_in
from qsmflow.io.bids.names import stem_of
from qsmflow.io.dwi.field_sources import find_field_sources, find_gradient_echoes
from qsmflow.io.dwi.provenance import is_preprocessed
from qsmflow.io.dwi.runs import DwiRun, volumes_to_merge
from qsmflow.io.dwi.series import open_dwi, table_of, why_no_tensor_fit
from qsmflow.stages.dti.merging import SWITCH
from qsmflow.workflows.jobs.job import Run

# Scans that differ in any other entity are of another place, or the same data twice.
_RUN_ENTITIES = ("task", "acq", "dir", "run", "part")


def series_of(group: FileGroup) -> Path | None:
    """The magnitude, or else the real part."""
    for part in ("mag", "real"):
        paths = [file.path for file in group.files if file.entities.get("part", "mag") == part]
        if len(paths) > 1:
            raise InputError(
                f"{paths[0]} is one of {len(paths)} images of one scan, with {paths[1].name}, and "
                "nothing says which to fit. Keep one, or choose with --bids-filter-file."
            )
        if paths:
            return paths[0]
    return None


def open_run(group: FileGroup, run: Run) -> DwiRun | None:
    """None for a scan that was never meant for tensors."""
    path, root = series_of(group), run.bids_dir
    if not path or why_no_tensor_fit(path, root):
        return None
    bval, bvec = (table_of(path, ending, root) for ending in (".bval", ".bvec"))
    scan = open_dwi(path, bval, bvec, run.options.diffusion.bvec_convention)
    return None if scan.why_skipped else DwiRun(scan, root)


def _multipart(run: DwiRun) -> str:
    return str(run.metadata.values.get("MultipartID") or "")


def _alike(runs: Sequence[DwiRun], agree: Callable[[DwiRun, DwiRun], bool]) -> list[list[DwiRun]]:
    """Sets within which all runs agree."""
    sets: list[list[DwiRun]] = []
    for run in runs:
        if fitting := [own for own in sets if all(agree(run, other) for other in own)]:
            fitting[0].append(run)
        else:
            sets.append([run])
    return sets


class _Session:
    """The scans that may be runs of one acquisition."""

    def __init__(self, groups: list[FileGroup], run: Run) -> None:
        self.run, self.groups = run, dict[DwiRun, FileGroup]()
        self.is_wanted = bool(run.options.given.get(SWITCH))
        for group in groups:
            with suppress(InputError), collecting():  # its own job says what is wrong with a scan
                if opened := open_run(group, run):
                    _ = opened.echo_time, opened.encoding
                    self.groups[opened] = group

    def _ordered(self, runs: list[DwiRun]) -> list[DwiRun]:
        """With the reference first: the longest that fixes a tensor alone. Empty if none does."""
        with suppress(InputError):
            used = volumes_to_merge(runs, self.run.options.diffusion.max_b)
            lengths = {
                run: part.sum()
                for run, part in zip(runs, used, strict=True)
                if part.any() and not run.scan.gradients[part].why_no_tensor()
            }
            first = max(lengths, key=lengths.__getitem__, default=None)
            return sorted(runs, key=lambda run: run is not first) if first else []
        return []

    def _has_field(self, runs: list[DwiRun]) -> bool:
        given, root = self.run.options.given, self.run.bids_dir
        wanted, path = given.get("dti_correct_distortion"), (self._ordered(runs) or runs)[0].path
        if is_preprocessed(path) if wanted is None else not wanted:
            return False
        with suppress(InputError), collecting():
            found = find_field_sources(path, root)
            without_b0 = {run.path for run in runs if not run.scan.gradients.is_b0.any()}
            echoes = given.get("dti_field_from_qsm") and find_gradient_echoes(path, root)
            return bool(set(found.opposite) - without_b0 or found.field_map or echoes)
        return False

    def _kept_apart(self, sets: list[list[DwiRun]], reason: str) -> list[list[DwiRun]]:
        for n, own in enumerate(sets if self.is_wanted and sets[1:] else ()):
            for run in own:
                other = sets[0 if n else 1][0].path
                message = RUNS_KEPT_APART.message(path=run.path, other=other, reason=reason)
                self.groups[run].findings.append(message)
        return sets

    def sets(self) -> list[list[DwiRun]]:
        """Those that can be merged, each with its reference first."""
        found = []
        for part in _alike(list(self.groups), lambda a, b: _multipart(a) == _multipart(b)):
            timed = _alike(part, DwiRun.shares_echo_time)
            for runs in self._kept_apart(timed, "their echo times differ, and so their contrasts"):
                encoded = _alike(runs, DwiRun.shares_distortion)
                reason = "their phase encodings differ, and no field corrects their distortion"
                is_one = not encoded[1:] or self._has_field(runs)
                found += [runs] if is_one else self._kept_apart(encoded, reason)
        for runs in (runs for runs in found if not self._ordered(runs)):
            reason = "neither fixes a tensor alone in the shells that are fitted"
            self._kept_apart([[run] for run in runs], reason)
        return [runs for runs in map(self._ordered, found) if runs[1:]]

    def suggest(self, runs: list[DwiRun]) -> None:
        used = volumes_to_merge(runs, self.run.options.diffusion.max_b)
        runs = [run for run, part in zip(runs, used, strict=True) if part.any()]
        names = " and ".join(run.path.name for run in runs)
        for run in runs if runs[1:] else ():
            self.groups[run].findings.append(RUNS_MERGEABLE.message(names=names))


def _name(merged: dict[FileGroup, str]) -> None:
    """Where a name is taken, its acq- label gets the set's MultipartID, or else 'merged'."""
    plain = Counter(stem_of(group.entities) for group in merged)
    taken = {name for group in merged for name in names_in(group.files[0].path.parent)}
    taken |= {name for name, users in plain.items() if users > 1}
    for group, multipart in merged.items():
        label = re.sub("[^a-zA-Z0-9]", "", multipart) or "merged"
        for n in count():
            extra = f"{label}{n if n > 1 else ''}" if n else ""
            group.entities = merged_entities(group.runs, extra)
            if stem_of(group.entities) not in taken:
                break
        taken.add(stem_of(group.entities))


def with_runs_merged(groups: list[FileGroup], run: Run) -> list[FileGroup]:
    """One scan in place of each set of runs, if that is asked for; or else a note that it could be."""
    sessions = defaultdict(list)
    for group in (group for group in groups if group.modality == "dti"):
        entities = group.files[0].entities
        sessions[stem_of({k: v for k, v in entities.items() if k not in _RUN_ENTITIES})].append(
            group
        )
    merged = {}
    for session in (_Session(scans, run) for scans in sessions.values() if scans[1:]):
        for runs in session.sets():
            if not session.is_wanted:
                session.suggest(runs)
                continue
            members = [session.groups[own] for own in runs]
            files = [file for member in members for file in member.files]
            group = FileGroup("dti", merged_entities(members), files, members, members[0].findings)
            merged[group] = _multipart(runs[0])
    _name(merged)
    instead = {member: group for group in merged for member in group.runs}
    return list(dict.fromkeys(instead.get(group, group) for group in groups))
