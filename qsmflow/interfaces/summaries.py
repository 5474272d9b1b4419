"""Measure and draw what a scan's report and tables are to show."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from qsmflow.compute.threads import parallel_map
from qsmflow.findings import explained, reworded
from qsmflow.interfaces import checks, label_sets
from qsmflow.interfaces.base import Gathering, records_trait, settings_spec
from qsmflow.interfaces.overlays import overlays
from qsmflow.interfaces.stage_interface import input_trait, set_spec
from qsmflow.io.files.atomic import write_json
from qsmflow.io.labels.label_set import Labels
from qsmflow.options import all_settings
from qsmflow.reports import quality
from qsmflow.reports.failures import warning_on_failure
from qsmflow.reports.motion_plot import motion_panel
from qsmflow.reports.panels import Slicer
from qsmflow.reports.regions import RegionSet, region_rows
from qsmflow.stages import DTI, QSM
from qsmflow.stages.inputs import StageInputs
from qsmflow.stages.pipeline import Pipeline
from qsmflow.stages.products import Product
from qsmflow.stages.qsm.products import SEGMENTATION


class SummaryOutputs(TraitedSpec):
    summary = traits.Dict(desc="quality figures, warnings and region statistics")
    panels = File(desc="the report's pictures, as JSON")


class _CachedInputs(StageInputs):
    """Each product is read once, and of a stack only the first volume."""

    def __init__(self, products: Mapping[str, Product], inputs: Mapping[str, Any]) -> None:
        super().__init__(products, inputs, {})
        self._stacks = {n for n, p in products.items() if p.kind == "stack" and n in inputs}
        self._read: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._read:
            self._read[name] = (
                self.volume(name, 0) if name in self._stacks else super().__getitem__(name)
            )
        return self._read[name]


def _panels(
    products: Mapping[str, Product],
    maps: _CachedInputs,
    valid: np.ndarray,
    sets: Sequence[RegionSet],
) -> list[Any]:
    brain = valid if maps["brain_mask"] is None else maps["brain_mask"]
    draw = Slicer(brain, maps.grid.spacing).panel
    panels: list[Callable[[], Any]] = []
    shown = [(product.panel, product) for product in products.values() if product.panel]
    for panel, product in sorted(shown, key=lambda pair: pair[0].rank):
        drawn = products[panel.over] if panel.over else product
        is_labels = product.name == SEGMENTATION.name
        if drawn.name not in maps or not (is_labels or product.name in maps):
            continue
        values = maps[drawn.name] * brain if panel.brain_only else maps[drawn.name]
        if is_labels:
            panels += [
                partial(label_sets.picture, own, panel, values, drawn.scale_units, brain, maps.grid)
                for own in sets
                if own.labels.any()
            ]
            continue
        outlined = (product.name, *panel.also) if panel.over else panel.also
        panels.append(
            partial(
                draw,
                panel.title,
                np.moveaxis(values, 0, -1) if drawn.kind == "colours" else values,
                panel.limits(values[valid][::7]) if callable(panel.limits) else panel.limits,
                drawn.scale_units,
                note=panel.note,
                count=panel.slices,
                outlines=[maps[name] for name in outlined if name in maps],
            )
        )
    panels += overlays(next(p for p in products.values() if p.measure), maps, valid)
    if "confounds" in maps:
        panels.append(partial(motion_panel, maps["confounds"]))
    return parallel_map(lambda picture: picture(), panels)


class Summary(Gathering):
    """A subclass names its `pipeline`, and the product that says where its maps are valid."""

    output_spec = SummaryOutputs
    pipeline: ClassVar[Pipeline]
    valid_mask: ClassVar[str]
    figures: ClassVar[
        Callable[[StageInputs, Mapping[str, Any], Sequence[Labels]], dict[str, float]]
    ]
    products: ClassVar[dict[str, Product]]

    def __init_subclass__(cls) -> None:
        if "pipeline" not in vars(cls):
            return
        known, mask = cls.pipeline.products, cls.valid_mask
        shown = {n: p for n, p in known.items() if p.kind not in ("files", "text", "names")}
        cls.products = {mask: known[mask]} | shown  # the first gives the grid
        inputs = {n: input_trait(p, mandatory=n == mask) for n, p in cls.products.items()}
        inputs["records"] = records_trait(mandatory=True)
        direction = settings_spec({"b0_direction": all_settings()["b0_direction"]})
        set_spec(cls, "input_spec", [direction], inputs)

    def compute(self) -> dict[str, Any]:
        products, records = self.products, self.inputs.records
        maps = _CachedInputs(products, self.inputs.get_traitsfree())
        valid, spacing = maps[self.valid_mask], maps.grid.spacing
        valid = valid if maps["brain_mask"] is None else valid & maps["brain_mask"]
        figures = {
            n: v for record in records.values() for n, v in record.get("Figures", {}).items()
        }
        sets = label_sets.read_sets(maps, records)
        pooled = [label_sets.region_set(labels, valid) for labels in sets]
        with warning_on_failure("The checks of the maps", "Look them over before you use them"):
            figures |= type(self).figures(maps, records, sets)
        figures |= self._findings.figures
        pictures = self.free_path("panels", ".json")
        write_json(pictures, {"Panels": []})
        with warning_on_failure("The report's pictures"):
            write_json(pictures, {"Panels": _panels(products, maps, valid, pooled)})
        found = explained([*quality.warnings_from(figures, records), *self._findings.warnings])
        warnings = list(dict.fromkeys(reworded(m, self._with_flag_names(m)) for m in found))

        given = [product for name, product in products.items() if name in maps]
        measures = {product.measure: maps[product.name] for product in given if product.measure}
        regions = {product.region: maps[product.name] for product in given if product.region}
        voxel = float(np.prod(spacing))
        summary = {
            "VoxelSize": list(spacing[::-1]),
            "Quality": quality.as_published(figures, records),
            "QualityWarnings": list(map(str, warnings)),
            "QualityWarningCodes": [warning.code for warning in warnings],
            "Regions": region_rows(measures, valid, voxel, pooled, regions),
            "LabelSets": label_sets.described(pooled),
        }
        return {"summary": summary, "panels": str(pictures)}


class SummariseQsm(Summary):
    """Measure and draw a gradient-echo scan's maps, for `WriteQsm`.

    Takes `records`, `qsm_mask`, `chi` and any other outputs of `init_qsm_wf` by their names.
    Gives `summary`, with quality figures, warnings and region statistics, and the report's `panels`.
    """

    pipeline, valid_mask, figures = QSM, "qsm_mask", checks.qsm_figures


class SummariseDti(Summary):
    """Measure and draw a diffusion scan's maps, for `WriteDti`.

    Takes `records`, `mask` and the other outputs of `init_dti_wf` by their names.
    Gives `summary`, with quality figures, warnings and region statistics, and the report's `panels`.
    """

    pipeline, valid_mask, figures = DTI, "mask", checks.dti_figures
