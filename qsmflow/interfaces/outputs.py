"""Write a scan's maps as BIDS derivatives."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar

import nipype
import numpy as np
from nipype.interfaces.base import Directory, TraitedSpec, traits

from qsmflow.errors import InputError
from qsmflow.findings import (
    Kind,
    as_entries,
    collecting,
    messages_in,
    messages_of_stages,
)
from qsmflow.findings.records import listed_under
from qsmflow.interfaces.base import Gathering, Inputs, digests_of, existing_file, records_trait
from qsmflow.interfaces.stage_interface import input_trait, set_spec
from qsmflow.io.bids.derivatives import (
    ABOUT,
    Derivative,
    check_output_folder,
    start_dataset,
    write_derivatives,
)
from qsmflow.io.bids.names import derivative_name, sidecar_of
from qsmflow.io.bids.scan_outputs import ScanFiles
from qsmflow.io.bids.sidecars import is_our_sidecar
from qsmflow.io.bids.warning_text import as_shown
from qsmflow.io.files.atomic import json_bytes, same_file
from qsmflow.io.files.nifti import open_image
from qsmflow.io.files.tsv import tsv_bytes
from qsmflow.io.gre.fields import read_field
from qsmflow.qsm.field import PROTON_MHZ_PER_TESLA
from qsmflow.reports.pages import refresh_subject_report
from qsmflow.reports.regions import region_dictionary
from qsmflow.stages import DRAFT_NAMES, PIPELINES
from qsmflow.stages.declaration import Record
from qsmflow.stages.pipeline import Origin
from qsmflow.stages.products import Product
from qsmflow.stages.provenance import for_sidecar, undescribed
from qsmflow.stages.qsm.products import ECHO_TIMES, FIELD_STRENGTH, MAGNITUDE


class WriterInputs(Inputs):
    output_dir = Directory(mandatory=True, resolve=True, desc="top of the derivatives dataset")
    bids_dir = Directory(
        resolve=True, desc="the raw dataset, relative to which warnings name files"
    )
    entities = traits.Dict(mandatory=True, desc="BIDS entities, in order, as in {'sub': '01'}")
    metadata = traits.Dict(usedefault=True, desc="what every sidecar is to say, such as Sources")
    records = records_trait()
    summary = traits.Dict(desc="figures, warnings and regions; without it, no table or report")
    panels = existing_file("the report's pictures", mandatory=False)
    sources = traits.List(traits.Str, desc="files that the maps were made from, which must stay")
    remove_outdated = traits.Bool(
        False, usedefault=True, desc="remove the scan's earlier maps that are not written again"
    )


class WriterOutputs(TraitedSpec):
    files = traits.List(traits.Str, desc="the images written")


def _description_of(product: Product, record: Record, *, is_stripped: bool) -> dict[str, Any]:
    """`record` is that of the stage that gave the product."""
    about: dict[str, Any] = {"Description": product.description}
    if product.units:
        about["Units"] = "Hz" if product.kind == "field" else product.units
        about["SkullStripped"] = is_stripped
    if product.space and "Resolution" in record:
        about["Resolution"] = record["Resolution"]
    return about | {
        key: value.format_map(record) if isinstance(value, str) else value
        for key, value in product.sidecar.items()
    }


def _records_by_space(origin: Origin, records: Mapping[str, Record]) -> dict[str, Record]:
    """What the stage that gave a product says of each of its files. Most have one, under no name."""
    record = records.get(origin.stage.key, {}) if origin.stage else {}
    if origin.product.kind != "by_space":
        return {"": record}
    return {space: {**record, **own} for space, own in record.get("Spaces", {}).items()}


def _magnitude_beside(field: Path) -> Path:
    return field.with_name(field.name.replace("_fieldmap.", "_magnitude."))


class Writer(Gathering):
    """Writes all of a scan's outputs together."""

    modality: ClassVar[str]
    also_takes: ClassVar[tuple[Product, ...]] = ()  # beside the products that have a BIDS name
    output_spec = WriterOutputs
    _always_run = True  # the outputs may have been deleted since the last run

    def __init_subclass__(cls) -> None:
        if "modality" in vars(cls):
            named = (p for p in PIPELINES[cls.modality].products.values() if p.bids)
            inputs = {p.name: input_trait(p) for p in (*named, *cls.also_takes)}
            set_spec(cls, "input_spec", [WriterInputs], inputs)

    def target(self, product: Product, record: Record) -> Path | None:
        """None if the name needs a record that is not there."""
        entities = self.inputs.entities
        if "Entities" in record:  # those of the subject's image that it was made from
            entities = {"sub": entities["sub"]} | record["Entities"]
        try:
            name = derivative_name(entities, product.bids_name(record))
        except KeyError:
            return None
        return Path(self.inputs.output_dir) / name

    def about_scan(self) -> dict[str, Any]:
        stated = {
            "MagneticFieldStrength": self.value_of("field_strength"),
            "SourceEchoTimes": sorted(self.value_of("echo_times") or ()),
        }
        about = {key: value for key, value in stated.items() if value} | self.inputs.metadata
        staged = messages_of_stages(self.inputs.records)
        # A summary has the stages' warnings among its own.
        if judged := messages_in(self.value_of("summary") or {}):
            staged = [*judged, *(m for m in staged if m.kind is not Kind.WARNING)]
        return about | as_entries([*messages_in(about), *staged])

    def sidecar(self, stages: Any, **own: Any) -> dict[str, Any]:
        # A step that is not ours may have had a part in any map.
        ours = {stage.key for stage in PIPELINES[self.modality].stages}
        processing = {
            stage: for_sidecar(record)
            for stage, record in self.records().items()
            if stage in stages or stage not in ours
        }
        converged = all(record.get("Converged", True) for record in processing.values())
        about = {**own, **self.about_scan(), "Converged": converged, "Processing": processing}
        return self._with_shown_warnings(about)

    def _undescribed(self) -> dict[str, Any]:
        """The app has only our stages, and names what it was given under Precomputed."""
        if self.value_of("in_app"):
            return {}
        pipeline = PIPELINES[self.modality]
        written = {name: digests_of(self.value_of(name)) for name in pipeline.products}
        found = undescribed(pipeline, self.records(), written)
        return {"Undescribed": found} if found else {}

    def _with_shown_warnings(self, document: Mapping[str, Any]) -> dict[str, Any]:
        """The report and the tables take their warnings from what is written here."""
        shown = {
            key: self._with_shown_warnings(value) if isinstance(value, Mapping) else value
            for key, value in document.items()
        }
        for name in ("Warning", "QualityWarning", "Note"):
            if isinstance(document.get(f"{name}s"), list):
                messages = as_shown(self.value_of("bids_dir"), listed_under(document, name))
                shown[f"{name}s"] = list(map(str, messages))
                shown[f"{name}Codes"] = [message.code for message in messages]
        return shown

    def records(self) -> dict[str, Any]:
        """In the order of the stages."""
        keys = (stage.key for stage in PIPELINES[self.modality].stages)
        records = self.inputs.records
        return {key: records[key] for key in (*keys, *records) if key in records}

    def _reports(self, files: ScanFiles) -> dict[Path, bytes | None]:
        """The region table, and all that the report needs; None for what is not given."""
        summary, panels = self.value_of("summary"), self.value_of("panels")
        regions = summary and summary["Regions"]
        processing = {k: for_sidecar(record, ["History"]) for k, record in self.records().items()}
        ran = {"Processing": processing, "NipypeVersion": nipype.__version__} | self._undescribed()
        return {
            files.beside_maps("regions.tsv"): summary and tsv_bytes(list(regions[0]), regions),
            files.beside_maps("regions.json"): summary and json_bytes(region_dictionary(summary)),
            files.beside_maps("qc.json"): summary
            and json_bytes(self._with_shown_warnings(self.about_scan() | summary | ran | ABOUT)),
            files.among_figures("panels.json"): summary and panels and Path(panels).read_bytes(),
        }

    def _in_hertz(self, product: Product) -> str:
        path, tesla = self.value_of(product.name), self.value_of("field_strength")
        if not tesla or not self.value_of("magnitude"):
            raise InputError(
                f"BIDS wants {path} in Hz, beside a magnitude. Give that, and field_strength."
            )
        image = open_image(path)
        hertz = read_field(path, image, tesla) * np.float32(PROTON_MHZ_PER_TESLA * tesla)
        return self.save(f"{product.name}_hertz", np.nan_to_num(hertz, posinf=0), image.grid)

    def _products(self) -> Iterator[Derivative]:
        records = self.inputs.records
        origins = PIPELINES[self.modality].origins(records)
        is_stripped = all(record.get("SkullStripped", True) for record in records.values())
        for name, origin in origins.items():
            product = origin.product
            if not (product.bids and (value := self.value_of(name))):
                continue
            by_space = _records_by_space(origin, records)
            for space, source in value.items() if isinstance(value, dict) else [("", value)]:
                if space not in by_space or not (target := self.target(product, by_space[space])):
                    raise InputError(
                        f"The name of {source} comes from its stage's record. Connect records."
                    )
                if product.kind == "field":
                    source = self._in_hertz(product)
                    about = _description_of(MAGNITUDE, {}, is_stripped=False)
                    about = self.sidecar(origins["phase"].lineage, **about)
                    yield Derivative(self.inputs.magnitude, _magnitude_beside(target), about)
                about = _description_of(product, by_space[space], is_stripped=is_stripped)
                yield Derivative(source, target, self.sidecar(origin.lineage, **about))

    def _earlier_products(self, files: ScanFiles) -> Iterator[Path]:
        """What the last run may have written, but for what the subject's other scans share."""
        records = {}
        with suppress(InputError):  # a damaged summary is about to be replaced
            records = files.summary().get("Processing", {})
        for origin in PIPELINES[self.modality].origins(records).values():
            product, stage = origin.product, origin.stage
            if not product.bids or (stage and stage.scheduling.per_subject):
                continue
            for record in _records_by_space(origin, records).values():
                if path := self.target(product, record):
                    yield path
                    yield from [_magnitude_beside(path)] * (product.kind == "field")

    def compute(self) -> dict[str, Any]:
        entities = self.inputs.entities
        words = (*entities, *entities.values())
        if "sub" not in entities or not all(
            re.fullmatch("[a-zA-Z0-9+]+", str(word)) for word in words
        ):
            raise InputError(f"The entities {entities} need 'sub', and only letters and digits.")
        files = ScanFiles(Path(self.inputs.output_dir), self.modality, entities)
        check_output_folder(files.output)
        # Two flags can ask for one file.
        products = list({item.target: item for item in self._products()}.values())
        measured = PIPELINES[self.modality].measures
        # The tables and the report describe these maps, and go with them.
        reports = self._reports(files) if any(map(self.value_of, ["summary", *measured])) else {}
        images = [item for item in products if item.target.suffix == ".gz"]
        if not images:
            raise InputError(f"{type(self).__name__} has no image to write. Connect at least one.")
        documents = {path: content for path, content in reports.items() if content}
        documents |= {
            item.target: Path(item.source).read_bytes() for item in products if item not in images
        }
        if not (files.output / "dataset_description.json").exists():
            start_dataset(files.output, DRAFT_NAMES)
        sources = self.value_of("sources") or []
        outdated = [
            path
            for path in (self._earlier_products(files) if self.inputs.remove_outdated else ())
            if (path.suffix != ".gz" or is_our_sidecar(sidecar_of(path)))
            and not any(same_file(path, source) for source in sources)
        ]
        # A rerun may take a mask from its own outputs, as after a correction by hand.
        protected = [f for f in self.input_files() if f not in sources or "_mask.nii" not in f]
        write_derivatives(images, [*outdated, *reports], documents, protected)
        files.note_outcome("")
        if self.value_of("summary") or (files.output / f"sub-{entities['sub']}.html").exists():
            with collecting() as found:
                refresh_subject_report(files.output, entities["sub"])
            for warning in found.warnings:  # the sidecars are written, so only the log can say it
                self._log_warning(warning)
        return {"files": [str(item.target) for item in images]}


class WriteQsm(Writer):
    """Write a gradient-echo scan's maps as BIDS derivatives.

    Takes `output_dir`, the scan's `entities`, and any outputs of `init_qsm_wf` by their names.
    A field also needs `magnitude` and `field_strength`. With `summary` and `panels` it makes the
    region table and the report too. Gives the images' paths as `files`.
    """

    modality = "qsm"
    also_takes = (MAGNITUDE, ECHO_TIMES, FIELD_STRENGTH)


class WriteDti(Writer):
    """Write a diffusion scan's maps as BIDS derivatives.

    Takes `output_dir`, the scan's `entities`, and any outputs of `init_dti_wf` by their names.
    With `summary` and `panels` it makes the region table and the report too. Gives the images'
    paths as `files`.
    """

    modality = "dti"
