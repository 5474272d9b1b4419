"""Stages in their order, and the plan of those that one run needs."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from qsmflow.errors import InputError
from qsmflow.stages.declaration import Record, Stage
from qsmflow.stages.products import Product


@dataclass(frozen=True)
class Source:
    """An output of a stage, or with no stage, an input of the pipeline."""

    stage: Stage | None
    name: str


@dataclass(frozen=True)
class Origin:
    """A product as the last stage gave it, with the keys of all the stages that led to it."""

    product: Product
    stage: Stage | None = None
    lineage: frozenset[str] = frozenset()


@dataclass(frozen=True, eq=False)
class Plan:
    """The wiring of one run."""

    inputs: tuple[str, ...]  # the fields of `inputnode`
    stages: dict[Stage, dict[str, Source]]  # those that run, each with the sources of its inputs
    products: dict[str, Source]  # where each product is given last

    def depends_on(self, stage: Stage) -> bool:
        """Whether a later stage cannot do without one of its outputs."""
        return any(
            source.stage is stage and name not in later.optional
            for later, sources in self.stages.items()
            for name, source in sources.items()
        )


@dataclass(frozen=True, eq=False)
class Pipeline:
    """Stages in their order, and the products that they start from.

    `scan_facts` names a scan's images and their acquisition, from its summary, for the methods text.
    """

    inputs: tuple[Product, ...]
    stages: tuple[Stage, ...]
    scan_facts: Callable[[Record], tuple[str, str]]

    @property
    def products(self) -> dict[str, Product]:
        products = list(self.inputs)
        for stage in self.stages:
            products += [*stage.scheduling.own_inputs, *stage.gives.values()]
        return {product.name: product for product in products if product.name}

    @property
    def measures(self) -> dict[str, Product]:
        """The maps of the region tables, with the main one first."""
        return {name: product for name, product in self.products.items() if product.measure}

    def followed_by(self, *stages: Stage) -> Pipeline:
        return replace(self, stages=(*self.stages, *stages))

    def origins(self, ran: Collection[str]) -> dict[str, Origin]:
        """Where each product comes from, given the keys of the stages that ran."""
        origins = {name: Origin(product) for name, product in self.products.items()}
        for stage in (stage for stage in self.stages if stage.key in ran or not stage.key):
            keys = frozenset([stage.key]).union(*(origins[name].lineage for name in stage.taken))
            origins |= {p.name: Origin(p, stage, keys) for p in stage.gives.values() if p.name}
        return origins

    def plan(
        self,
        settings: Mapping[str, Any],
        precomputed: Collection[str] = (),
        without: Collection[str] = (),
    ) -> Plan:
        """Wire the stages that the settings ask for, and that the user has not made needless.

        `precomputed` names the products that the user supplies, and `without` those not to make.
        """
        stages = []
        for stage in self.stages:
            purpose = stage.main.name
            is_supplied = purpose in precomputed and purpose not in stage.taken
            if stage.is_requested(settings) and purpose not in without and not is_supplied:
                stages.append(stage)
        plan = self._connect(stages, precomputed)
        return self._connect(_needed(plan, precomputed), precomputed) if precomputed else plan

    def _connect(self, stages: Sequence[Stage], precomputed: Collection[str]) -> Plan:
        """Give each stage its inputs from the latest stage before it that makes them."""
        products = [*self.inputs, *(p for stage in stages for p in stage.scheduling.own_inputs)]
        inputs = tuple(dict.fromkeys([*(product.name for product in products), *precomputed]))
        latest = {name: Source(None, name) for name in inputs}
        # A supplied product stands until a stage takes it and gives a better one.
        standing = set(precomputed)
        wiring = {}
        for stage in stages:
            wiring[stage] = _sources(stage, latest)
            taken = {source.name for source in wiring[stage].values() if source.stage is None}
            for output, product in stage.gives.items():
                if product.name and (product.name not in standing or product.name in taken):
                    latest[product.name] = Source(stage, output)
                    standing.discard(product.name)
        return Plan(inputs, wiring, latest)


def _sources(stage: Stage, latest: Mapping[str, Source]) -> dict[str, Source]:
    """Where each of a stage's inputs comes from. A missing one is refused, unless it is optional."""
    sources, missing = {}, []
    for name in stage.takes:
        candidates = stage.candidates(name)
        if available := [product for product in candidates if product.name in latest]:
            sources[name] = latest[available[0].name]
        elif name not in stage.optional:
            missing.append(f"'{candidates[0].description}'")
    if missing:
        raise InputError(
            f"To {stage.purpose}, qsmflow needs {' and '.join(missing)}, which this scan does not "
            f"give. {stage.scheduling.remedy}".rstrip()
        )
    return sources


def _needed(plan: Plan, precomputed: Collection[str]) -> list[Stage]:
    """The plan's stages, less those whose intermediate result only leads to a supplied product."""
    stages = list(plan.stages)
    needed = {stage for stage in stages if not stage.main.intermediate} | set(stages[-1:])
    for stage in reversed(stages):
        if stage not in needed:
            continue
        for name, source in plan.stages[stage].items():
            # An optional input is worth making only for a stage that the user has switched on.
            is_wanted = name not in stage.optional or stage.scheduling.if_setting
            maker = source.stage
            if maker and is_wanted and maker.gives[source.name].name not in precomputed:
                needed.add(maker)
    return [stage for stage in stages if stage in needed]
