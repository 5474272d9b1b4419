"""The Nipype graph of a declared pipeline."""

import inspect
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

from nipype import Workflow

from qsmflow.errors import InputError
from qsmflow.interfaces.stage_interface import interface_of
from qsmflow.options import Options, all_settings
from qsmflow.parameters import suggestion
from qsmflow.stages.declaration import Stage
from qsmflow.stages.pipeline import Pipeline, Plan, Source
from qsmflow.stages.t1w import NO_T1W, T1W
from qsmflow.workflows.memory import peak_memory, stage_memory
from qsmflow.workflows.nodes import NodeMaker, gather_records, identity

_RESOURCES = ("device", "omp_nthreads")


def settings_of(pipeline: Pipeline, stages: Collection[Stage] | None = None) -> list[str]:
    """The names of the settings that have an effect on its graph, or on some stages of that."""
    names = {*_RESOURCES, *(product.name for product in pipeline.inputs)}
    for stage in pipeline.stages if stages is None else stages:
        names |= {
            stage.scheduling.if_setting,
            *stage.shared_settings.values(),
            *(stage.section.declared() if stage.section else ()),
        }
    return [name for name in all_settings() if name in names]


def documenting_settings[Builder: Callable[..., Workflow]](
    pipeline: Pipeline,
) -> Callable[[Builder], Builder]:
    """Make `help()` show a builder's `**settings` by name, each with what it does."""

    def decorate(builder: Any) -> Any:
        signature, known, names = inspect.signature(builder), all_settings(), settings_of(pipeline)
        *own, rest = signature.parameters.values()
        named = [inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY, default=None) for n in names]
        builder.__signature__ = signature.replace(parameters=[*own, *named, rest])
        lines = ["", "Settings", "--------"]
        lines += [line for name in names for line in (name, f"    {known[name].help}")]
        builder.__doc__ = "\n".join([inspect.cleandoc(builder.__doc__ or ""), *lines])
        return builder

    return decorate


def build_graph(
    name: str,
    pipeline: Pipeline,
    plan: Plan,
    make: NodeMaker,
    shape: tuple[int, ...],
    volumes: int,
    summary: Any,
    given: Mapping[str, Any],
) -> Workflow:
    """A node for each stage of the plan, between `inputnode` and `outputnode`."""
    workflow, given = Workflow(name=name), dict(given)
    inputs = list(plan.inputs)
    nodes: dict[Stage | None, Any] = {None: identity("inputnode", inputs)}
    for field in filter(given.__contains__, inputs):
        value = given[field]
        setattr(nodes[None].inputs, field, list(value) if isinstance(value, tuple) else value)

    def connect(sources: Mapping[str, Source], node: Any) -> None:
        for field, source in sources.items():
            workflow.connect(nodes[source.stage], source.name, node, field)

    for stage, sources in plan.stages.items():
        memory, settings = stage_memory(stage, given, shape, volumes), stage.settings_in(given)
        settings["if_possible"] = not plan.depends_on(stage)
        settings["transient"] = stage.scheduling.transient and make.in_app
        if make.shared_dir and stage.scheduling.per_subject:
            settings["shared_dir"] = make.shared_dir
        if make.in_app and stage.scheduling.dispensable:
            settings["may_fail"] = True
        nodes[stage] = make(interface_of(stage), stage.node, memory, **settings)
        connect(sources, nodes[stage])
        if "b0_direction" in stage.shared_settings:
            given.setdefault("b0_direction", (0, 0, 1))  # the first to assume this has warned of it

    outputnode = identity(
        "outputnode", [*pipeline.products | plan.products, "records", "summary", "panels"]
    )
    connect(plan.products, outputnode)
    summarise = None
    if summary:
        memory = peak_memory(shape, 10 + len(plan.products))
        summarise = make(summary, "summarise", memory, b0_direction=given.get("b0_direction"))
        takes = summary.input_spec.class_trait_names()
        connect(
            {field: source for field, source in plan.products.items() if field in takes}, summarise
        )
    gather_records(
        workflow,
        {stage.key: nodes[stage] for stage in plan.stages if stage.key},
        summarise,
        outputnode,
    )
    return workflow


def build_for_user(
    name: str,
    pipeline: Pipeline,
    settings: Mapping[str, Any],
    label: str,
    shape: tuple[int, ...],
    volumes: int,
    summary: Any,
    precomputed: Collection[str] = (),
    without: Collection[str] = (),
    also_used: Collection[str] = (),
) -> Workflow:
    """A builder's graph, once its keywords are checked. Its caller is warned of those with no effect.

    `also_used` are settings that have one although their own stage does not run.
    """
    known = set(pipeline.products).union(*(stage.taken for stage in pipeline.stages))
    precomputed = [precomputed] if isinstance(precomputed, str) else precomputed
    for product in set(precomputed) - known:
        raise InputError(f"This workflow has no product '{product}'. {suggestion(product, known)}")
    options = Options(**settings)
    given = {
        name: value for name, value in options.given.items() if (name, value) != (T1W.name, NO_T1W)
    }
    plan = pipeline.plan(
        given | dict.fromkeys({T1W.name} & {*precomputed}, True), precomputed, without
    )
    if not plan.stages:
        raise InputError(
            f"Nothing is left to compute. {pipeline.stages[0].scheduling.remedy}".rstrip()
        )
    effective = [*settings_of(pipeline, plan.stages), *also_used]
    if idle := [
        n for n, value in options.given.items() if n not in effective and value is not False
    ]:
        warnings.warn(f"No effect on this workflow: {', '.join(idle)}.", stacklevel=3)
    make = NodeMaker(options, label)
    return build_graph(name, pipeline, plan, make, shape, volumes, summary, given)
