"""Pieces that every workflow is built from."""

import importlib.util
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from nipype import IdentityInterface, Node, Workflow
from nipype.interfaces.base import DynamicTraitedSpec, SimpleInterface, Undefined, isdefined
from nipype.interfaces.io import add_traits

from qsmflow.compute.gpu.status import resolve_device
from qsmflow.interfaces.base import Outputs, Step
from qsmflow.options import Options

GIGABYTE = 2**30


def _import_plugins_without_pwd() -> None:
    """Nipype loads all its plugins to run any graph, and SGE's imports `pwd`, which Windows lacks."""
    sys.modules["pwd"] = ModuleType("pwd")
    try:
        importlib.import_module("nipype.pipeline.plugins")
    finally:
        del sys.modules["pwd"]


if not importlib.util.find_spec("pwd"):
    _import_plugins_without_pwd()


@dataclass(frozen=True)
class NodeMaker:
    """Makes nodes that declare their threads and memory."""

    options: Options
    label: str = ""
    in_app: bool = False
    shared_dir: str = ""  # where the scans of a subject share its work

    def __call__(self, interface: Any, name: str, memory: float, **inputs: Any) -> Node:
        """`memory` is in bytes. Inputs that are None stay undefined."""
        threads = self.options.resources.omp_nthreads
        inputs = {
            "label": self.label or None,
            "num_threads": threads,
            "in_app": self.in_app,
            **inputs,
        }
        instance = interface(**{key: value for key, value in inputs.items() if value is not None})
        node = Node(instance, name=name, n_procs=threads, mem_gb=memory / GIGABYTE)
        wanted = self.options.resources.device
        if wants_gpu(node) and (wanted == "gpu" or resolve_device(wanted, memory)[0] == "gpu"):
            node.inputs.trait_set(use_gpu=True, cpu_fallback=wanted == "auto")
            node.n_procs = 1  # Nipype counts a GPU node's processors as devices
            node.inputs.num_threads = threads or Undefined  # in case it goes on with the CPU
        return node


def wants_gpu(node: Node | Step) -> bool:
    """Whether a node or an interface has an iterative solver."""
    method = node.inputs.trait("method")
    cpu_only = method.cpu_only if method and method.cpu_only else ()
    return hasattr(node.inputs, "use_gpu") and getattr(node.inputs, "method", "") not in cpu_only


def identity(name: str, fields: list[str]) -> Node:
    return Node(IdentityInterface(fields=fields), name=name)


class GatherRecords(SimpleInterface):
    """Joins the records of the stages into one, by stage."""

    input_spec, output_spec = DynamicTraitedSpec, Outputs

    def _run_interface(self, runtime: Any) -> Any:
        self._results["record"] = {k: v for k, v in self.inputs.get().items() if isdefined(v)}
        return runtime


def gather_records(
    workflow: Workflow, stages: Mapping[str, Node], summarise: Node | None, outputnode: Node
) -> None:
    """Bring each stage's record to the summary, and both to the outputs."""
    gather = Node(GatherRecords(), name="records", run_without_submitting=True)
    add_traits(gather.inputs, list(stages))
    for stage, node in stages.items():
        workflow.connect(node, "record", gather, stage)
    workflow.connect(gather, "record", outputnode, "records")
    if summarise:
        workflow.connect(gather, "record", summarise, "records")
        for name in ("summary", "panels"):
            workflow.connect(summarise, name, outputnode, name)
