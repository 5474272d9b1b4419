"""A scan's sets of labels as its summary reads, checks, pools, draws and describes them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qsmflow.anatomy.atlas.nuclei import whole_nuclei
from qsmflow.anatomy.label_agreement import LabelFit, label_fit
from qsmflow.anatomy.label_faults import is_interpolated, misplaced_nuclei, swapped_pairs
from qsmflow.findings import report
from qsmflow.findings.table import regions
from qsmflow.io.bids.names import BidsName
from qsmflow.io.bids.supplied_masks import description_of
from qsmflow.io.files.grid import Grid
from qsmflow.io.labels.label_set import Labels, LabelSet
from qsmflow.reports.panels import Slicer
from qsmflow.reports.regions import RegionSet
from qsmflow.spaces.volume import Volume
from qsmflow.stages.inputs import StageInputs
from qsmflow.stages.products import Panel

_SLICES = 8  # in each plane; coloured outlines make heavy pictures
_WAYS = (("to the left", "to the right"), ("backwards", "forwards"), ("down", "up"))
_LEAST_SHIFT_SHARE = 0.8  # of a displacement; with less, the labels are also turned or resized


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


def users_segmentations(sets: Sequence[Labels], records: Mapping[str, Any]) -> list[Labels]:
    """An atlas's labels are left out, as its registration has checked them."""
    return [labels for labels in sets["Atlas" in records :] if labels.source.kind == "segmentation"]


def _misfit_in_words(fit: LabelFit, grid: Grid) -> str:
    if not fit.displacement:
        return "its borders follow no structure in it"
    words = f"its borders lie about {fit.displacement:.2g} mm from the structures"
    shift = grid.directions @ fit.shift
    if np.linalg.norm(shift) < _LEAST_SHIFT_SHARE * fit.displacement:
        return words
    steps = [
        f"{abs(length):.2g} mm {ways[int(length > 0)]}"
        for length, ways in zip(shift, _WAYS, strict=True)
        if abs(length) > fit.displacement / 4
    ]
    return f"{words} (it would fit if moved {' and '.join(steps)})"


def check_segmentation(
    labels: Labels, images: Sequence[np.ndarray | None], brain: np.ndarray
) -> None:
    """Warn if the labels are faulty, or do not follow the structures that some images show."""
    path, grid = labels.source.path, labels.grid
    if is_interpolated(labels.stored):
        report(regions.LABELS_INTERPOLATED, path=path)
    swapped, pairs = swapped_pairs(Volume(labels.values, grid.array_affine), labels.names)
    if 2 * swapped > pairs and grid.space_code:
        report(regions.LABELS_SIDES_SWAPPED, path=path, swapped=swapped, pairs=pairs)
    shown = [image for image in images if image is not None]
    fit = label_fit(labels.values, shown, brain, grid.spacing)
    if fit and (fit.displacement or fit.is_unrelated):
        report(regions.SEGMENTATION_MISALIGNED, path=path, cause=_misfit_in_words(fit, grid))


def region_set(labels: Labels, brain: np.ndarray) -> RegionSet:
    """A set with its whole nuclei, which take only the labels that lie where they belong."""
    source, present = labels.source, np.unique(labels.values[labels.values > 0]).tolist()
    names = {n: labels.names[n] for n in present if n in labels.names}
    volume = Volume(labels.values, labels.grid.array_affine)
    if labels.grid.space_code and (astray := misplaced_nuclei(volume, whole_nuclei(names), brain)):
        left_out = [f"{names.pop(n)} ({n})" for n in sorted(astray)]
        report(regions.NUCLEUS_MISPLACED, path=source.path, names=", ".join(left_out))
    return RegionSet(
        source.name, labels.values, labels.names, labels.volumes, whole_nuclei(names),
        is_main=source.is_main, is_lesions=source.kind == "lesions",
    )  # fmt: skip


def _cuts(own: RegionSet, count: int) -> np.ndarray:
    """Places (n, 3) in voxels for a set's slices: in its largest lesions, or over its labels."""
    if own.is_lesions:
        largest = np.unique(own.labels[own.labels > 0])[:count]
        voxels = (np.argwhere(own.labels == lesion) for lesion in largest)
        return np.array([v[np.linalg.norm(v - v.mean(0), axis=1).argmin()] for v in voxels])

    def spread_over(voxels: np.ndarray, number: int) -> np.ndarray:
        shares = np.linspace(0, 1, number + 2)[1:-1]
        return np.quantile(np.argwhere(voxels), shares, axis=0, method="nearest")

    if not own.nuclei:
        return spread_over(own.labels, count)
    # Among a whole brain's labels, even slices would all but miss the nuclei.
    nuclei = np.isin(own.labels, [n for parts in own.nuclei.values() for n in parts])
    return np.vstack([spread_over(nuclei, count // 2), spread_over(own.labels, count - count // 2)])


def picture(
    own: RegionSet, panel: Panel, image: np.ndarray, units: str, brain: np.ndarray, grid: Grid
) -> dict[str, Any]:
    """A set's labels on an image, drawn as `panel` says."""
    title = panel.title if own.is_main else f"{panel.title}: {own.name}"
    note = (
        f"Slices through the {_SLICES} largest lesions at most." if own.is_lesions else panel.note
    )
    limits = panel.limits(image[brain]) if callable(panel.limits) else panel.limits
    slicer = Slicer(brain | (own.labels > 0), grid.spacing, _cuts(own, _SLICES))
    return slicer.panel(
        title, image, limits, units, note=note, count=_SLICES, outlines=[own.labels]
    )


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
