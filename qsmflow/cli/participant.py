"""The participant level: find the scans, check them all, run them, and sum up."""

import logging
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from qsmflow.cli.console import joining_warnings
from qsmflow.compute.gpu.status import gpu_status, resolve_device
from qsmflow.compute.threads import available_cpus, limit_threads
from qsmflow.errors import InputError
from qsmflow.findings import Kind, collecting, messages_in, reworded
from qsmflow.findings.records import listed_under
from qsmflow.findings.table.general import STAGE_FAILED
from qsmflow.interfaces.base import quiet_libraries
from qsmflow.interfaces.shared_work import remove_shared_work
from qsmflow.io.atlas.templates import template_files
from qsmflow.io.bids.derivatives import check_output_folder, source_uri, start_dataset
from qsmflow.io.bids.discovery import FileGroup
from qsmflow.io.bids.scan_outputs import ScanFiles
from qsmflow.io.bids.warning_text import join_repeats
from qsmflow.io.files.limits import memory_limit
from qsmflow.options import Options, all_settings
from qsmflow.reports.pages import refresh_subject_report
from qsmflow.stages import DRAFT_NAMES
from qsmflow.stages.sections import flag, with_flag_names
from qsmflow.workflows.execution.local import remove_work, run_locally, sharing_reads
from qsmflow.workflows.execution.plugin_file import Plugin, read_plugin
from qsmflow.workflows.execution.plugins import run_with_plugin
from qsmflow.workflows.jobs.dti import prepare_dti
from qsmflow.workflows.jobs.dti_runs import with_runs_merged
from qsmflow.workflows.jobs.job import Job, Run
from qsmflow.workflows.jobs.qsm import prepare_qsm

logger = logging.getLogger("qsmflow")

_PREPARE = {"qsm": prepare_qsm, "dti": prepare_dti}


@dataclass
class _Outcomes:
    output: Path
    done: list[FileGroup] = field(default_factory=list)
    failed: list[tuple[FileGroup, str]] = field(default_factory=list)
    incomplete: list[FileGroup] = field(default_factory=list)  # done, but for a failed stage

    def note(self, group: FileGroup, failure: str) -> None:
        if failure:
            logger.error("%s", "\n".join(f"{group.name}: {line}" for line in failure.split("\n")))
            self.failed.append((group, failure))
            return
        summary = ScanFiles(self.output, group.modality, group.entities).summary()
        for warning in listed_under(summary, "QualityWarning"):
            level = logging.ERROR if warning.code == STAGE_FAILED.code else logging.WARNING
            logger.log(level, "%s: %s", group.name, str(warning))
        logger.info("%s: done", group.name)
        self.done.append(group)
        if STAGE_FAILED.code in (message.code for message in messages_in(summary)):
            self.incomplete.append(group)

    def write_reports(self, bids_dir: Path) -> None:
        """Each scan has written its subject's page, but not with the failures or its siblings."""
        for group, failure in self.failed:
            sources = [source_uri(file.path, bids_dir) for file in group.files]
            ScanFiles(self.output, group.modality, group.entities).note_outcome(failure, sources)
        finished = Counter(group.entities["sub"] for group in self.done)
        outdated = {subject for subject, count in finished.items() if count > 1}
        for subject in outdated | {group.entities["sub"] for group, _ in self.failed}:
            refresh_subject_report(self.output, subject)


def _print_dry_run(job: Job) -> None:
    facts = job.facts | {"memory needed": f"{job.memory / 2**20:,.0f} MB"}
    print(f"{job.name} ({job.group.modality})")
    for name, value in facts.items():
        print(f"  {name + ':':18}{value}")


def _check_device(run: Run, job: Job | None, plugin: Plugin | None) -> str:
    """Refuse a GPU that cannot be had, or say why 'auto' passes it over."""
    if plugin and plugin.is_remote and run.options.resources.device == "gpu":
        return ""  # it is the compute nodes that need one
    return resolve_device(run.options.resources.device, job.solver_memory if job else 0)[1]


def _prepare(
    run: Run, groups: list[FileGroup], plugin: Plugin | None, outcomes: _Outcomes
) -> list[Job]:
    jobs, fallback = [], _check_device(run, None, plugin)
    if fallback:
        logger.info("Using the CPU: %s.", fallback)
    for group in groups:
        try:
            with joining_warnings(), collecting() as found:
                job = _PREPARE[group.modality](group, run)
            if job:
                flags = {name: flag(name) for name in all_settings()}
                shown = [
                    reworded(m, with_flag_names(m, flags)) for m in join_repeats(found.messages)
                ]
                job.add_findings(shown)
                for warning in (message for message in shown if message.kind is Kind.WARNING):
                    logger.warning("%s: %s", job.name, warning)
                if not fallback and (why := _check_device(run, job, plugin)):
                    logger.info("%s uses the CPU in part: %s.", job.name, why)
                jobs.append(job)
        except InputError as error:
            outcomes.note(group, str(error))
    if not jobs and not outcomes.failed:
        raise InputError(f"{run.bids_dir} has no scan to process, other than those skipped above.")
    return jobs


def _execute(
    jobs: list[Job], run: Run, processors: int, plugin: Plugin | None, outcomes: _Outcomes
) -> bool:
    """False if the jobs were only submitted."""
    options = run.options
    unfinished = Counter(run.shared_dir(job.group) for job in jobs)
    resources, memory = options.resources, min(options.memory_bytes or math.inf, memory_limit())
    at_once = max(1, min(len(jobs), int(memory // max(job.memory for job in jobs))))
    threads = min(resources.omp_nthreads or max(1, processors // at_once), processors)
    for job in jobs:
        job.use_threads(threads)

    def finished(job: Job, failure: str) -> None:
        outcomes.note(job.group, failure)
        if failure or job.group in outcomes.incomplete:
            return
        remove_work(job, everything=resources.clean_workdir)
        unfinished[shared := run.shared_dir(job.group)] -= 1
        if resources.clean_workdir and not unfinished[shared]:
            remove_shared_work(shared)

    if plugin:
        devices = len(gpu_status().names) if resources.device != "cpu" else 0
        limits = {"n_procs": processors, "memory_gb": memory / 2**30, "n_gpu_procs": devices}
        return run_with_plugin(jobs, plugin, limits, finished)
    run_locally(jobs, max(1, processors // threads), memory, finished)
    return True


def run_participants(
    bids_dir: Path, output_dir: Path, options: Options, scans: Callable[[], list[FileGroup]]
) -> int:
    quiet_libraries()
    run = Run(bids_dir, output_dir, options)
    resources = options.resources
    outcomes = _Outcomes(output_dir)
    plugin = read_plugin(resources.use_plugin) if resources.use_plugin else None
    with joining_warnings():
        groups = with_runs_merged(scans(), run)
    check_output_folder(output_dir, bids_dir)
    # So that a download that fails is tried once, and not for each scan.
    template_files(options.given.get("atlas"), options.given.get("output_spaces"))
    processors = resources.nprocs or max(available_cpus(), resources.omp_nthreads or 1)
    run_here = 0 if plugin or resources.dry_run else len(groups)
    with limit_threads(min(processors, available_cpus())), sharing_reads(run_here):
        jobs = _prepare(run, groups, plugin, outcomes)
    count = len(jobs) + len(outcomes.failed)
    for job in jobs if resources.write_graph else ():
        graph = job.workflow.write_graph(graph2use="colored", format="dot", simple_form=True)
        logger.info("%s: its graph is in %s", job.name, graph)
    if resources.dry_run:
        for job in jobs:
            _print_dry_run(job)
        print(f"{len(jobs)} of {count} scans are ready.")
        return int(bool(outcomes.failed))

    start_dataset(output_dir, DRAFT_NAMES, bids_dir)
    waited = not jobs or _execute(jobs, run, processors, plugin, outcomes)
    outcomes.write_reports(bids_dir)
    if waited:
        where = f"; the maps and reports are in {output_dir}" if outcomes.done else ""
        logger.info("%d of %d scans finished%s.", len(outcomes.done), count, where)
    else:
        logger.info(
            "%d of %d scans were submitted, and will write to %s.", len(jobs), count, output_dir
        )
    if outcomes.failed:
        logger.info("Failed: %s", ", ".join(group.name for group, _ in outcomes.failed))
    if outcomes.incomplete:
        logger.info("Some outputs are missing: %s", ", ".join(g.name for g in outcomes.incomplete))
    return int(bool(outcomes.failed or outcomes.incomplete))
