"""A checked scan with the workflow that will process it."""

import hashlib
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype import Workflow

from qsmflow.findings import Message, as_entries, messages_in
from qsmflow.interfaces import SummariseDti, SummariseQsm, WriteDti, WriteQsm
from qsmflow.interfaces.base import Step
from qsmflow.io.bids.derivatives import source_uri
from qsmflow.io.bids.discovery import FileGroup
from qsmflow.io.bids.provenance import record_of_origin
from qsmflow.io.files.atomic import same_file
from qsmflow.io.files.checksums import checksum
from qsmflow.io.gre.fields import check_origin
from qsmflow.options import Options
from qsmflow.stages import PIPELINES
from qsmflow.stages.declaration import ScanContext
from qsmflow.stages.t1w import PLACEMENTS, T1W
from qsmflow.workflows.graph import build_graph
from qsmflow.workflows.memory import RETAINED_MEMORY, peak_memory
from qsmflow.workflows.nodes import GIGABYTE, NodeMaker, wants_gpu

_SUMMARY_AND_WRITER = {"qsm": (SummariseQsm, WriteQsm), "dti": (SummariseDti, WriteDti)}


@dataclass(frozen=True)
class Run:
    """What all scans of one command share."""

    bids_dir: Path
    output_dir: Path
    options: Options

    @property
    def work_dir(self) -> Path:
        """Each pair of input and output has a folder of its own, so a work folder can be shared."""
        root = Path(self.options.resources.work_dir or self.output_dir / "work").absolute()
        digest = hashlib.sha256(repr((str(self.bids_dir), str(self.output_dir))).encode())
        return root / f"qsmflow_{digest.hexdigest()[:12]}"

    def shared_dir(self, group: FileGroup) -> Path:
        """Where a scan finds the work that belongs to its subject."""
        return self.work_dir / "subjects" / f"sub-{group.entities['sub']}"

    @property
    def derivatives(self) -> list[Path]:
        return [Path(folder).absolute() for folder in self.options.selection.derivatives or ()]

    @property
    def external_derivatives(self) -> list[Path]:
        """The derivatives other than the output folder, whose maps this run is about to replace."""
        return [folder for folder in self.derivatives if not same_file(folder, self.output_dir)]


@dataclass(frozen=True, eq=False)
class Job:
    """`facts` say how the scan was read."""

    group: FileGroup
    workflow: Workflow
    facts: dict[str, Any]
    voxels: int  # of one volume

    @property
    def name(self) -> str:
        return self.group.name

    @property
    def nodes(self) -> list[Any]:
        return [self.workflow.get_node(name) for name in self.workflow.list_node_names()]

    def add_findings(self, messages: list[Message]) -> None:
        """For the sidecars and the report."""
        write = self.workflow.get_node("write").inputs
        write.metadata = write.metadata | as_entries([*messages_in(write.metadata), *messages])

    def use_threads(self, threads: int) -> None:
        for node in self.nodes:
            if node.is_gpu_node():
                node.inputs.num_threads = threads  # it counts as one device all the same
            elif isinstance(node.interface, Step):
                node.n_procs = threads  # Nipype passes it on to num_threads

    @property
    def solver_memory(self) -> float:
        """The bytes that it would need on a GPU."""
        needs = (node.mem_gb * GIGABYTE for node in self.nodes if wants_gpu(node))
        return float(max(needs, default=0))

    @property
    def memory(self) -> float:
        """The bytes that its largest stage needs, beside what earlier ones leave in the process."""
        return float(max(node.mem_gb for node in self.nodes) * GIGABYTE + RETAINED_MEMORY)


def _set_inputs(graph: Workflow, inputs: Mapping[str, Any]) -> list[Path]:
    """Fill a graph's `inputnode`, and return the files among the values."""
    files, inputnode = [], graph.get_node("inputnode")
    for name, value in inputs.items():
        items = value if isinstance(value, list) else [value]
        files += [item for item in items if isinstance(item, Path)]
        if name == "label_sets":
            files += [path for item in items for path in item.files]
            items = [item.as_dict() for item in items]
        plain = [str(item) if isinstance(item, Path) else item for item in items]
        setattr(inputnode.inputs, name, plain if isinstance(value, list) else plain[0])
    return list(dict.fromkeys(files))


def _empty_workflow(group: FileGroup, run: Run) -> Workflow:
    """Named uniquely, and set to work in the run's folder."""
    name = re.sub(r"\W", "_", group.name.replace("+", "_plus_"))
    workflow = Workflow(name=f"{name}_{group.modality}", base_dir=str(run.work_dir))
    workflow.config["execution"] |= {
        "crashdump_dir": str(run.work_dir / "crashes"),
        "crashfile_format": "txt",
        "create_report": "false",
        "hash_method": "timestamp",
        "remove_unnecessary_outputs": "false",
        "stop_on_first_crash": "false",
        "poll_sleep_duration": "0.5",
    }
    return workflow


def scan_workflow(
    group: FileGroup,
    run: Run,
    size: tuple[tuple[int, ...], int],
    inputs: dict[str, Any],
    metadata: dict[str, Any],
    precomputed: Collection[str] = (),
    without: Collection[str] = (),
) -> Workflow:
    """A scan's graph and its writer. `size` is its shape and its number of volumes."""
    pipeline, (summary, writer) = PIPELINES[group.modality], _SUMMARY_AND_WRITER[group.modality]
    # The scan's own check has warned if this is a guess.
    given = {"b0_direction": (0, 0, 1)} | run.options.given
    # What was found for this scan decides, and not what was asked for.
    given.pop(T1W.name, None)
    given |= {name: inputs[name] for name in (T1W.name, PLACEMENTS.name) if name in inputs}
    plan = pipeline.plan(given, precomputed, without)
    make = NodeMaker(run.options, group.name, in_app=True, shared_dir=str(run.shared_dir(group)))
    scan = ScanContext(run.bids_dir, group.entities, run.external_derivatives, given, inputs)
    for find in filter(None, (stage.scheduling.find_inputs for stage in plan.stages)):
        inputs = {**inputs, **find(scan)}
    graph = build_graph(f"{group.modality}_wf", pipeline, plan, make, *size, summary, given)
    sources = _set_inputs(graph, inputs)
    checksums = {source_uri(path, run.bids_dir): checksum(path, run.bids_dir) for path in sources}
    for name in precomputed:
        if pipeline.products[name].kind == "field":
            check_origin(inputs[name], inputs["echo_times"], inputs["field_strength"], run.bids_dir)
    # One image of each part: reading every echo again would slow each run.
    parts = {file.path: file.entities.get("part") for file in group.files}
    of_part = {parts[path]: path for path in reversed(sources) if path in parts}
    metadata = metadata | record_of_origin(sorted(of_part.values(), key=sources.index))
    write = make(
        writer, "write", peak_memory(size[0], 30), output_dir=run.output_dir, entities=group.entities,
        metadata={"Sources": list(checksums), "SourceChecksums": list(checksums.values())} | metadata,
        bids_dir=run.bids_dir, sources=list(map(str, sources)), remove_outdated=True,
    )  # fmt: skip

    def is_written(name: str) -> bool:
        product, source = pipeline.products[name], plan.products[name]
        if not product.bids:
            return True  # only the writer's inputs are connected
        wanted = run.options.outputs.save_intermediate or not product.intermediate
        return wanted and bool(source.stage and source.stage.gives[source.name].bids)

    names = [*filter(is_written, plan.products), "records", "summary", "panels"]
    workflow, taken = _empty_workflow(group, run), write.inputs.trait_names()
    workflow.connect([(graph, write, [(f"outputnode.{n}", n) for n in names if n in taken])])
    return workflow
