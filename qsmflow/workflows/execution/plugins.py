"""Hand the graphs of all jobs to one of Nipype's own execution plugins."""

import inspect
import logging
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import nipype
from nipype import Workflow
from nipype.pipeline import plugins

from qsmflow.errors import InputError
from qsmflow.workflows.execution.local import (
    failure_message,
    remove_damaged_nodes,
    start_method,
    work_folder_lock,
    work_folder_of,
)
from qsmflow.workflows.execution.plugin_file import Plugin
from qsmflow.workflows.jobs.job import Job

logger = logging.getLogger("qsmflow")


def _worker_error(future: Any) -> BaseException | None:
    """Why a worker gave no answer, if that is what happened."""
    return future.exception() if isinstance(future, Future) and future.done() else None


class _MultiProc(plugins.MultiProcPlugin):
    """Nipype's own would wait for ever for a worker that was killed. It has no public hook."""

    def fits_nipype(self) -> bool:
        """Whether the private parts that are used here are still as expected."""
        hooks = [getattr(super(), "_async_callback", None), getattr(super(), "_get_result", None)]
        return isinstance(getattr(self, "_task_obj", None), dict) and all(
            callable(hook) and len(inspect.signature(hook).parameters) == 1 for hook in hooks
        )

    def _async_callback(self, future: Any) -> None:
        if not _worker_error(future):
            super()._async_callback(future)

    def _get_result(self, taskid: int) -> Any:
        future = self._task_obj.get(taskid)
        if error := _worker_error(future):
            return {"result": None, "traceback": [repr(error)], "taskid": taskid}
        return super()._get_result(taskid)


def _runner(name: str, arguments: dict[str, Any]) -> Any:
    """A plugin, or the name from which Nipype makes its own."""
    if name != "MultiProc":
        return name
    if (ours := _MultiProc(arguments)).fits_nipype():
        return ours
    logger.warning(
        "With Nipype %s, MultiProc may wait for ever if a worker is killed. Leave out "
        "--use-plugin, or install a Nipype that qsmflow's requirements allow.",
        nipype.__version__,
    )
    return name


def _fit_to_limits(jobs: Sequence[Job], arguments: dict[str, Any]) -> None:
    """MultiProc refuses the whole graph, without saying why, if one node exceeds its limits."""
    for job in jobs:
        for node in job.nodes:
            if node.n_procs > arguments["n_procs"]:
                node.n_procs = arguments["n_procs"]
            if node.mem_gb > arguments["memory_gb"] and arguments.get("raise_insufficient", True):
                needed = max(node.mem_gb for node in job.nodes)
                raise InputError(
                    f"{job.name} needs {math.ceil(100 * needed) / 100:g} GB, but the plugin may use "
                    f"{arguments['memory_gb']:.3g}. Raise memory_gb in the --use-plugin file."
                )


def _request_resources(node: Any) -> None:
    """Nipype's Slurm plugins do not pass a node's declared needs on by themselves."""
    request = f"--cpus-per-task={node.n_procs} --mem={math.ceil(1024 * node.mem_gb)}M"
    node.plugin_args = {"sbatch_args": request + (" --gres=gpu:1" if node.is_gpu_node() else "")}


def run_with_plugin(
    jobs: Sequence[Job],
    plugin: Plugin,
    limits: dict[str, Any],
    finished: Callable[[Job, str], None],
) -> bool:
    """Run the jobs as one graph. False means that the plugin only submits, and does not wait."""
    folder = Path(jobs[0].workflow.base_dir)
    # Named so that every node works where it would without a plugin, and either run can resume.
    graph = Workflow(folder.name, base_dir=str(folder.parent))
    graph.config = jobs[0].workflow.config
    graph.add_nodes([job.workflow for job in jobs])
    if plugin.name.startswith("SLURM"):
        os.environ.setdefault("LOGNAME", "qsmflow")  # Nipype names its jobs after it
        for node in (node for job in jobs for node in job.nodes):
            _request_resources(node)
    outcomes: dict[str, str] = {}

    def watch(node: Any, status: str) -> None:
        owner = node.fullname.split(".")[1]
        if status == "exception":
            outcomes.setdefault(owner, failure_message(node))
        elif status == "end" and node.name == "write":
            outcomes[owner] = ""

    arguments = limits | plugin.arguments | {"status_callback": watch}
    if plugin.name.endswith("MultiProc"):
        _fit_to_limits(jobs, arguments)
        arguments.setdefault("mp_context", start_method())
    unfinished = "Its stages were not all run."
    with ExitStack() as locks:
        for job in sorted(jobs, key=work_folder_of):
            locks.enter_context(work_folder_lock(job))
            remove_damaged_nodes(work_folder_of(job))
        try:
            graph.run(_runner(plugin.name, arguments), arguments)
            if plugin.name.endswith(("Graph", "DAGMan", "SomaFlow")):
                return False
        except Exception as error:  # each plugin raises its own kinds
            unfinished = f"The {plugin.name} plugin stopped: {' '.join(str(error).split())[:300]}"
    for job in jobs:
        finished(job, outcomes.get(job.workflow.name, unfinished))
    return True
