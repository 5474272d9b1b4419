"""The cohort's mean map in a template's space."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qsmflow.io.bids.derivatives import ABOUT
from qsmflow.io.bids.names import derivative_name, sidecar_of
from qsmflow.io.bids.scan_outputs import ScanFiles
from qsmflow.io.files.atomic import write_json
from qsmflow.io.files.nifti import open_image, read_on_grid, write_image
from qsmflow.reports.failures import warning_on_failure
from qsmflow.reports.panels import Slicer
from qsmflow.spaces.names import T1W
from qsmflow.stages import PIPELINES
from qsmflow.stages.products import Product


def _mean(paths: Sequence[Path], target: Path, product: Product) -> dict[str, Any] | None:
    """Each voxel is the mean of the scans that cover it, if at least half do."""
    first = open_image(paths[0])
    total, count = np.zeros((2, *first.grid.array_shape))
    for path in paths:
        total += (values := read_on_grid(path, first))
        count += values != 0
    covered = 2 * count >= len(paths)
    mean = (total * covered / np.maximum(count, 1)).astype(np.float32)
    write_image(target, mean, first.grid)
    about = {
        "Description": f"{product.description}: mean of {len(paths)} scans",
        "Units": product.units,
    }
    write_json(sidecar_of(target), about | ABOUT)
    assert product.panel and not callable(product.panel.limits)
    note = (
        f"Of {len(paths)} scans, in {target.name}. It is blurred where their registrations differ."
    )
    with warning_on_failure(f"The picture of {target}"):
        title, draw = (
            f"Mean {product.description.lower()}",
            Slicer(covered, first.grid.spacing).panel,
        )
        return draw(title, mean, product.panel.limits, product.scale_units, note=note, count=25)
    return None


def _is_shared(space: str) -> bool:
    """Whether all subjects have one grid there."""
    return bool(space) and space.partition("_")[0] != T1W and not space.endswith("_res-native")


def write_mean_maps(output: Path, scans: Sequence[ScanFiles]) -> list[dict[str, Any]]:
    """One for each modality and template, of its first measure. Returns their panels."""
    members, products = defaultdict(list), {}
    for scan in (scan for scan in scans if not scan.error()):
        records = scan.summary()["Processing"]
        spaces = [
            records.get("TemplateSpace", {}),
            *records.get("OutputSpaces", {}).get("Spaces", {}).values(),
        ]
        for space in filter(
            _is_shared, dict.fromkeys(record.get("Space", "") for record in spaces)
        ):
            product = next(p for p in PIPELINES[scan.modality].products.values() if p.measure)
            bids = product.in_space("", "").bids_name({"Space": space})
            target = output / f"group_{bids.partition('/')[2]}.nii.gz"
            if (path := output / derivative_name(scan.entities, bids)).exists():
                members[target].append(path)
                products[target] = product
    for outdated in output.glob("group_space-*"):
        if outdated.name.endswith(("_Chimap.nii.gz", "_dwimap.nii.gz")) and outdated not in members:
            outdated.unlink()
            sidecar_of(outdated).unlink(missing_ok=True)
    panels = []
    for target, paths in members.items():
        # Two copies of a template, as in an atlas's folder and in TemplateFlow, may have two grids.
        with warning_on_failure(f"The mean map {target}", "The tables are not affected"):
            target.unlink(missing_ok=True)
            sidecar_of(target).unlink(missing_ok=True)
            panels.append(_mean(paths, target, products[target]))
    return [panel for panel in panels if panel]
