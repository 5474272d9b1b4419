"""A scan's sets of labels as its summary reads, checks, pools and describes them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qsmflow.anatomy.atlas.nuclei import whole_nuclei
from qsmflow.io.bids.names import BidsName
from qsmflow.io.bids.supplied_masks import description_of
from qsmflow.io.labels.label_set import Labels, LabelSet
from qsmflow.reports.regions import RegionSet
from qsmflow.stages.inputs import StageInputs


def read_sets(maps: StageInputs, records: Mapping[str, Any]) -> list[Labels]:
    """The input `segmentation`, which is the main set if it is given, and then `label_sets`."""
    sets = list(map(LabelSet.from_dict, maps["label_sets"] or ()))
    if path := maps.path("segmentation"):
        name = records.get("Atlas", {}).get("Atlas") or description_of(BidsName.of(path)) or "dseg"
        table = maps["label_names"] and Path(maps["label_names"])
        sets.insert(0, LabelSet(name, "segmentation", Path(path), table, is_main=True))
    distinct: dict[str, LabelSet] = {}
    for found in sets:
        name, is_main = found.name, found.is_main and not any(s.is_main for s in distinct.values())
        while name in distinct:
            name += "+"
        distinct[name] = replace(found, name=name, is_main=is_main)
    return [Labels(found, maps.grid) for found in distinct.values()]


def region_set(labels: Labels) -> RegionSet:
    source = labels.source
    present = np.flatnonzero(np.bincount(labels.values.ravel())[1:]) + 1
    nuclei = whole_nuclei({n: labels.names[n] for n in present.tolist() if n in labels.names})
    return RegionSet(
        source.name, labels.values, labels.names, labels.volumes, nuclei,
        is_main=source.is_main, is_lesions=source.kind == "lesions",
    )  # fmt: skip


def described(sets: Sequence[RegionSet]) -> dict[str, Any]:
    """What the summary says of each set, for the table's sidecar and the group level."""
    return {
        own.name: {
            "Kind": "lesions" if own.is_lesions else "segmentation",
            "Main": own.is_main,
            "Pooled": {
                own.prefix + row: {str(n): own.names[n] for n in parts}
                for row, parts in own.nuclei.items()
            },
        }
        for own in sets
    }
