"""Which steps behind a scan's maps were not ours, so that the methods text can say so.

Each of our stages records the content of the images that it took and gave. An image that a stage or
the writer took, and that no stage gave, was made or changed by something else.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from qsmflow.errors import InputError
from qsmflow.stages.declaration import Record
from qsmflow.stages.pipeline import Pipeline

PROVENANCE = "Provenance"
_WORKING_KEYS = ("History", PROVENANCE)
# What is read of any record: its type, the type of its items, and those in words.
_READ_KEYS: dict[str, tuple[type, Any, str]] = {
    "Warnings": (list, str, "a list of texts"),
    "Notes": (list, str, "a list of texts"),
    "Figures": (dict, int | float, "a dictionary of finite numbers"),
}


def for_sidecar(record: Record, keep: Iterable[str] = ()) -> dict[str, Any]:
    """A record without what only the report or the writer needs."""
    return {k: value for k, value in record.items() if k not in _WORKING_KEYS or k in keep}


def _stage_of(record: Any) -> str | None:
    """The key of the stage that gave a record, if it is one of ours."""
    own = record.get(PROVENANCE) if isinstance(record, Mapping) else None
    return own["Stage"] if isinstance(own, Mapping) and {"Stage", "Gives"} <= own.keys() else None


def _plain(value: Any) -> Any:
    """As JSON can hold it."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def _checked(name: str, record: Any) -> Record:
    """A user's own record. A text is taken for the step's description."""
    record = _plain({"Description": record} if isinstance(record, str) else record)
    if not isinstance(record, dict):
        raise InputError(f"The record of {name} is {record!r}. Give a dictionary, or a text.")
    for key, (kind, content, words) in _READ_KEYS.items():
        value = record.get(key, kind())
        items = value.values() if isinstance(value, dict) else value
        if not isinstance(value, kind) or not all(isinstance(item, content) for item in items):
            raise InputError(f"The record of {name} has {key} = {value!r}. Give {words}.")
    return record


def records_by_stage(given: Any) -> dict[str, Any]:
    """From a dictionary by stage; or a list of those and of single records, as Nipype's Merge makes.

    One of ours goes under its stage's key, whatever name it was given, unless that key is in use.
    """
    records: dict[str, Any] = {}
    for item in given if isinstance(given, list | tuple) else [given]:
        if isinstance(item, list | tuple):
            records |= records_by_stage(item)
            continue
        if not isinstance(item, Mapping):
            raise InputError(
                f"The records hold {item!r}. Give each stage's `record`, in a list or by its name."
            )
        values = item.values()
        is_by_stage = any(map(_stage_of, values)) or all(isinstance(v, Mapping) for v in values)
        if _stage_of(item) is not None or not is_by_stage:
            item = {_stage_of(item) or f"Step{len(records) + 1}": item}
        for name, record in item.items():
            if (stage := _stage_of(record)) is None:
                records[str(name)] = _checked(name, record)
            elif stage:
                records[str(name) if stage in item else stage] = record
    return records


def undescribed(
    pipeline: Pipeline, records: Mapping[str, Record], written: Mapping[str, list[str]]
) -> dict[str, list[str]]:
    """The `Steps` that are none of the pipeline's, and the `Products` that none of our stages gave.

    `written` has the digests of the files that the writer was given, by product.
    """
    keys = {stage.key for stage in pipeline.stages}
    described = [key for key, record in records.items() if key in keys and _stage_of(record) == key]
    ours = [record[PROVENANCE] for record in records.values() if _stage_of(record)]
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
        "Steps": [key for key in records if key not in described],
        "Products": list(dict.fromkeys(products)),
    }
    return {key: names for key, names in found.items() if names}
