"""Hand the graphs of all jobs to one of Nipype's own execution plugins."""

import logging
import math
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from nipype import Workflow
from nipype.pipeline import plugins

from qsmflow.errors import InputError
from qsmflow.io.text import read_text
from qsmflow.parameters import suggestion
from qsmflow.workflows.execution import exclusive, failure_of, folder_of, forget_damaged_nodes
from qsmflow.workflows.jobs import Job

logger = logging.getLogger("qsmflow")

_NAMES = sorted(name.removesuffix("Plugin") for name in dir(plugins) if name.endswith("Plugin"))
_ON_THIS_MACHINE = ("Linear", "MultiProc", "LegacyMultiProc")


@dataclass(frozen=True)
class Plugin:
    name: str
    arguments: dict[str, Any]

    @property
    def is_remote(self) -> bool:
        """Whether the nodes run on other machines, whose memory and GPUs are unknown here."""
        return self.name not in _ON_THIS_MACHINE


def read_plugin(given: str) -> Plugin:
    """From a YAML file with `plugin` and `plugin_args`, or from a plugin's bare name."""
    path = Path(given)
    if path.name in _NAMES and not path.exists():
        return Plugin(path.name, {})
    text = read_text(path)
    try:
        content = yaml.safe_load(text)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid YAML: {' '.join(str(error).split())}. Correct it."
        ) from error
    if (
        not isinstance(content, dict)
        or content.keys() - {"plugin", "plugin_args"}
        or not isinstance(content.get("plugin_args") or {}, dict)
    ):
        raise InputError(
            f"{path} must have the key 'plugin', and may have a mapping 'plugin_args'."
        )
    if (name := str(content.get("plugin"))) not in _NAMES:
        raise InputError(f"{path} names no Nipype plugin '{name}'. {suggestion(name, _NAMES)}")
    return Plugin(name, content.get("plugin_args") or {})


class _MultiProc(plugins.MultiProcPlugin):
    """Nipype's own would wait for ever for a worker that was killed."""

    def _async_callback(self, future: Any) -> None:
        if not future.exception():
            super()._async_callback(future)

    def _get_result(self, taskid: int) -> Any:
        future = self._task_obj[taskid]
        if future.done() and future.exception():
            return {"result": None, "traceback": [repr(future.exception())], "taskid": taskid}
        return super()._get_result(taskid)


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
            outcomes.setdefault(owner, failure_of(node))
        elif status == "end" and node.name == "write":
            outcomes[owner] = ""

    arguments = limits | plugin.arguments | {"status_callback": watch}
    unfinished = "Its stages were not all run."
    with ExitStack() as locks:
        for job in sorted(jobs, key=folder_of):
            locks.enter_context(exclusive(job))
            forget_damaged_nodes(folder_of(job))
        try:
            graph.run(
                _MultiProc(arguments) if plugin.name == "MultiProc" else plugin.name, arguments
            )
            if plugin.name.endswith(("Graph", "DAGMan", "SomaFlow")):
                return False
        except Exception as error:  # each plugin raises its own kinds
            unfinished = f"The {plugin.name} plugin stopped: {' '.join(str(error).split())[:300]}"
    for job in jobs:
        finished(job, outcomes.get(job.workflow.name, unfinished))
    return True
