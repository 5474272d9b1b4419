"""Which steps behind a scan's maps were not ours, so that the methods text can say so.

Each of our stages records the content of the images that it took and gave. An image that a stage or
the writer took, and that no stage gave, was made or changed by something else.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from qsmflow.errors import InputError
from qsmflow.stages.declaration import Record
from qsmflow.stages.pipeline import Pipeline

PROVENANCE = "Provenance"
_WORKING_KEYS = ("History", PROVENANCE)


def for_sidecar(record: Record, keep: Iterable[str] = ()) -> dict[str, Any]:
    """A record without what only the report or the writer needs."""
    return {k: value for k, value in record.items() if k not in _WORKING_KEYS or k in keep}


def records_by_stage(given: Any) -> dict[str, Any]:
    """From a dictionary by stage; or a list of those and of single records, as Nipype's Merge makes."""
    records: dict[str, Any] = {}
    for item in given if isinstance(given, list | tuple) else [given]:
        if isinstance(item, list | tuple):
            records |= records_by_stage(item)
        elif not isinstance(item, Mapping):
            raise InputError(
                f"The records hold {item!r}. Give each stage's `record`, in a list or by its name."
            )
        elif PROVENANCE in item:
            records[item[PROVENANCE]["Stage"]] = item
        elif all(isinstance(value, Mapping) for value in item.values()):
            records |= item
        else:
            records[f"Step{len(records) + 1}"] = item
    return {stage: record for stage, record in records.items() if stage}


def undescribed(
    pipeline: Pipeline, records: Mapping[str, Record], written: Mapping[str, list[str]]
) -> dict[str, list[str]]:
    """The `Steps` whose records are not ours, and the `Products` that none of our stages gave.

    `written` has the digests of the files that the writer was given, by product.
    """
    ours = [record[PROVENANCE] for record in records.values() if PROVENANCE in record]
    given = {digest for stage in ours for digest in stage["Gives"]}
    traced = {
        product.name
        for stage in pipeline.stages
        for product in stage.gives.values()
        if stage.key and product.is_image and (product is stage.main or product.kind == "stack")
    } - {product.name for product in pipeline.inputs}
    products = [
        name
        for taken in (*(stage["Takes"] for stage in ours), written)
        for name, digests in taken.items()
        if name in traced and not given.issuperset(digests)
    ]
    found = {
        "Steps": [stage for stage, record in records.items() if PROVENANCE not in record],
        "Products": list(dict.fromkeys(products)),
    }
    return {key: names for key, names in found.items() if names}
