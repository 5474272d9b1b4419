"""The participant level: find the scans, check them all, run them, and sum up."""

import logging
import math
from dataclasses import dataclass, field
from pathlib import Path

from qsmflow.cli.console import quiet_libraries
from qsmflow.compute.threads import available_cpus, limit_threads
from qsmflow.errors import InputError
from qsmflow.io.derivatives import check_output_folder, start_dataset
from qsmflow.io.discovery import FileGroup, discover, read_filters
from qsmflow.io.limits import memory_limit
from qsmflow.options import Options
from qsmflow.workflows.dti_job import prepare_dti
from qsmflow.workflows.execution import run_locally
from qsmflow.workflows.jobs import Job, Run
from qsmflow.workflows.qsm_job import prepare_qsm

logger = logging.getLogger("qsmflow")

_PREPARE = {"qsm": prepare_qsm, "dti": prepare_dti}


@dataclass
class _Tally:
    done: list[FileGroup] = field(default_factory=list)
    failed: list[FileGroup] = field(default_factory=list)

    def note(self, group: FileGroup, failure: str) -> None:
        if failure:
            logger.error("%s", "\n".join(f"{group.name}: {line}" for line in failure.split("\n")))
            self.failed.append(group)
        else:
            logger.info("%s: done", group.name)
            self.done.append(group)


def _find_scans(run: Run) -> list[FileGroup]:
    selection = run.options.selection
    for folder in selection.derivatives or ():
        if not Path(folder).is_dir():
            raise InputError(f"--derivatives {folder} is not a folder. Check the path.")
    filters = read_filters(Path(selection.bids_filter_file)) if selection.bids_filter_file else None
    found = discover(
        run.bids_dir,
        participants=selection.participant_label or (),
        sessions=selection.session_label or (),
        modalities=[name for name in _PREPARE if name in (selection.modality or _PREPARE)],
        filters=filters,
        validate=not selection.skip_bids_validation,
    )
    for path, reason in found.skipped:
        logger.warning("Skipped %s: %s.", path, reason)
    if not found.groups:
        raise InputError(
            f"{run.bids_dir} has no scan to process in this selection. qsmflow looks for "
            "anat/*_part-phase_MEGRE or *_T2starw, and for dwi/*_dwi."
        )
    subjects = {group.entities["sub"] for group in found.groups}
    for label in selection.participant_label or ():
        if label.removeprefix("sub-") not in subjects:
            logger.warning("Subject %s has no scan to process.", label)
    per_subject = {
        "--brain-mask": selection.brain_mask,
        "--reference-region": run.options.referencing.reference_region,
    }
    for name, value in per_subject.items():
        if value and len(subjects) > 1:
            raise InputError(
                f"{name} is one file, but {len(subjects)} subjects are selected. Choose one with "
                "--participant-label, or give each its own under --derivatives."
            )
    return found.groups


def _describe(job: Job) -> None:
    facts = job.facts | {"memory needed": f"{job.memory / 2**20:,.0f} MB"}
    print(f"{job.name} ({job.group.modality})")
    for name, value in facts.items():
        print(f"  {name + ':':18}{value}")


def run_participants(bids_dir: Path, output_dir: Path, options: Options) -> int:
    quiet_libraries()
    run, resources, tally = Run(bids_dir, output_dir, options), options.resources, _Tally()
    groups = _find_scans(run)
    check_output_folder(output_dir, bids_dir)
    processors = resources.nprocs or max(available_cpus(), resources.omp_nthreads or 1)
    memory = min(options.memory_bytes or math.inf, memory_limit())

    jobs = []
    for group in groups:
        try:
            with limit_threads(processors):
                if job := _PREPARE[group.modality](group, run):
                    jobs.append(job)
        except InputError as error:
            tally.note(group, str(error))
    count = len(jobs) + len(tally.failed)
    if not count:
        raise InputError(f"{bids_dir} has no scan to process, other than those skipped above.")
    if resources.write_graph:
        for job in jobs:
            graph = job.workflow.write_graph(graph2use="colored", format="dot", simple_form=True)
            logger.info("%s: its graph is in %s", job.name, graph)
    if resources.dry_run:
        for job in jobs:
            _describe(job)
        print(f"{len(jobs)} of {count} scans are ready.")
        return int(bool(tally.failed))

    if jobs:
        start_dataset(output_dir, bids_dir)
        at_once = max(1, min(len(jobs), int(memory // max(job.memory for job in jobs))))
        threads = min(resources.omp_nthreads or max(1, processors // at_once), processors)
        for job in jobs:
            job.use_threads(threads)
        workers = max(1, processors // threads)
        run_locally(
            jobs,
            workers,
            memory,
            resources.clean_workdir,
            lambda job, why: tally.note(job.group, why),
        )
    where = f"; the maps are in {output_dir}" if tally.done else ""
    logger.info("%d of %d scans finished%s.", len(tally.done), count, where)
    if tally.failed:
        logger.info("Failed: %s", ", ".join(group.name for group in tally.failed))
    return int(bool(tally.failed))
