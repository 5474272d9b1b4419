"""Statistics of maps in the regions of sets of labels."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np

from qsmflow.compute.threads import parallel_map
from qsmflow.stages import PRODUCTS

MEASURES = {
    product.measure: (product.description, product.units) for product in PRODUCTS if product.measure
}
STATISTICS = {"mean": "Mean", "sd": "Standard deviation", "median": "Median"}
REGION_COLUMNS: dict[str, dict[str, str]] = {
    "label": {
        "Description": "Index in the atlas, or else in the main segmentation; n/a for other regions"
    },
    "region": {"Description": "Name of the region"},
    "voxels": {"Description": "Voxels of the scan in the region where the maps are valid"},
    "volume": {"Description": "Volume of those voxels", "Units": "mm^3"},
}
# These follow the statistics.
SET_COLUMNS: dict[str, dict[str, str]] = {
    "label_set": {"Description": "The atlas, segmentation or lesion mask that the region is from"},
    "label_index": {
        "Description": "Index in that set; a mask's lesions are numbered by falling size"
    },
    "label_volume": {
        "Description": "Volume of the whole region on its set's own grid, valid or not",
        "Units": "mm^3",
    },
}


def _statistics(members: np.ndarray, values: np.ndarray) -> list[float | None]:
    if not len(members):
        return [None] * len(STATISTICS)
    own = values[members].astype(float)
    return [float(own.mean()), float(own.std()), float(np.median(own, overwrite_input=True))]


@dataclass(frozen=True, eq=False)
class RegionSet:
    """A set of labels on the scan's grid."""

    name: str
    labels: np.ndarray
    names: Mapping[int, str]
    volumes: Mapping[int, float]  # mm³ of each label on its file's own grid
    nuclei: Mapping[str, Sequence[int]]  # the labels that each whole nucleus pools
    is_main: bool = True
    is_lesions: bool = False

    @property
    def prefix(self) -> str:
        return "" if self.is_main else region_prefix(self.name)

    def regions(self) -> Iterator[tuple[int | None, str, Sequence[int]]]:
        """The index, the name and the labels of each of its rows."""
        if self.is_lesions:
            # One that is too small for the scan's voxels, or lies beyond them, still has a volume.
            yield from ((n, f"{self.name} {n}", [n]) for n in self.volumes)
            yield None, f"{self.name} total", list(self.volumes)
            return
        for n in np.unique(self.labels[self.labels > 0]).tolist():
            yield n, self.prefix + self.names.get(n, f"label {n}"), [n]
        yield from ((None, self.prefix + row, parts) for row, parts in self.nuclei.items())


def region_prefix(label_set: str) -> str:
    """Starts the regions of all but the main set, so that `region` and `label` stay unambiguous."""
    return f"{label_set}: "


def _members(labels: np.ndarray) -> Callable[[Sequence[int]], np.ndarray]:
    """A quick way to the places of any labels in a flat array."""
    order = np.argsort(labels, kind="stable")
    ordered = labels[order]

    def places(wanted: Sequence[int]) -> np.ndarray:
        starts, stops = (np.searchsorted(ordered, wanted, side) for side in ("left", "right"))
        return np.concatenate(
            [order[:0], *(order[a:b] for a, b in zip(starts, stops, strict=True))]
        )

    return places


def region_rows(
    maps: Mapping[str, np.ndarray],
    mask: np.ndarray,
    voxel_volume: float,
    sets: Sequence[RegionSet],
    named: Mapping[str, np.ndarray],
) -> list[dict[str, Any]]:
    """The whole brain, the `named` masks, and then each set's labels and whole nuclei.

    A region outside the mask has no statistics.
    """
    values = {name: volume[mask] for name, volume in maps.items()}

    def row_of(label: int | None, name: str, members: np.ndarray, *origin: Any) -> dict[str, Any]:
        row = dict(
            zip(
                REGION_COLUMNS,
                (label, name, len(members), len(members) * voxel_volume),
                strict=True,
            )
        )
        for measure, found in zip(
            values, parallel_map(partial(_statistics, members), list(values.values())), strict=True
        ):
            row |= {f"{measure}_{name}": x for name, x in zip(STATISTICS, found, strict=True)}
        return row | dict(zip_longest(SET_COLUMNS, origin))

    rows = [
        row_of(None, name, np.flatnonzero(region[mask]))
        for name, region in {"whole brain": mask, **named}.items()
    ]
    for own in sets:
        places = _members(own.labels[mask])
        for index, name, parts in own.regions():
            label = index if own.is_main and not own.is_lesions else None
            volume = float(sum(own.volumes[n] for n in parts))
            rows.append(row_of(label, name, places(parts), own.name, index, volume))
    return rows


def region_dictionary(summary: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The JSON sidecar of a scan's table, which also says what each whole nucleus pooled."""
    row, sets = summary["Regions"][0], summary.get("LabelSets", {})
    columns: dict[str, dict[str, Any]] = REGION_COLUMNS | {
        f"{measure}_{statistic}": {"Description": f"{description}: {word.lower()}", "Units": units}
        for measure, (description, units) in MEASURES.items()
        for statistic, word in STATISTICS.items()
        if f"{measure}_{statistic}" in row
    }
    columns |= SET_COLUMNS
    if pooled := {name: parts for own in sets.values() for name, parts in own["Pooled"].items()}:
        columns["region"] = columns["region"] | {"Pooled": pooled}
    return columns
