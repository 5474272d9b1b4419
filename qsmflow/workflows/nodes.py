"""Pieces that every workflow is built from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from nipype import IdentityInterface, Node, Workflow
from nipype.interfaces.base import DynamicTraitedSpec, SimpleInterface, isdefined

from qsmflow.interfaces.base import Outputs
from qsmflow.options import Options

GIGABYTE = 2**30


@dataclass(frozen=True)
class NodeMaker:
    """Makes nodes that declare their threads and memory."""

    options: Options
    label: str = ""

    def __call__(self, interface: Any, name: str, memory: float, **inputs: Any) -> Node:
        """`memory` is in bytes. Inputs that are None stay undefined."""
        threads = self.options.resources.omp_nthreads
        inputs = {"label": self.label or None, "num_threads": threads, **inputs}
        instance = interface(**{key: value for key, value in inputs.items() if value is not None})
        return Node(instance, name=name, n_procs=threads, mem_gb=memory / GIGABYTE)


def identity(name: str, fields: list[str]) -> Node:
    return Node(IdentityInterface(fields=fields), name=name)


def wire(workflow: Workflow, source: Any, destination: Any, *names: str, **renamed: str) -> None:
    """Connect outputs to inputs of the same name, and others as input=output."""
    pairs = [(name, name) for name in names] + [(output, name) for name, output in renamed.items()]
    workflow.connect([(source, destination, pairs)])


class GatherRecords(SimpleInterface):
    """Joins the records of the stages into one, by stage."""

    input_spec, output_spec = DynamicTraitedSpec, Outputs

    def _run_interface(self, runtime: Any) -> Any:
        self._results["record"] = {k: v for k, v in self.inputs.get().items() if isdefined(v)}
        return runtime


def gather_records(workflow: Workflow, stages: Mapping[str, Node], outputnode: Node) -> None:
    """Connect each stage's record to `outputnode.records`."""
    from nipype.interfaces.io import add_traits

    gather = Node(GatherRecords(), name="records", run_without_submitting=True)
    add_traits(gather.inputs, list(stages))
    for stage, node in stages.items():
        workflow.connect(node, "record", gather, stage)
    workflow.connect(gather, "record", outputnode, "records")
