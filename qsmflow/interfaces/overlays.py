"""The report's pictures of a scan on its T1w, and of its main map in each output space."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any
from urllib.request import url2pathname

import numpy as np

from qsmflow.io.files.transforms import read_transform
from qsmflow.reports.space_panels import overlay_panel
from qsmflow.spaces.transforms import IDENTITY
from qsmflow.spaces.volume import Volume
from qsmflow.stages.inputs import StageInputs
from qsmflow.stages.products import Product
from qsmflow.stages.t1w import read_volume


def _in_space(
    main: Product, limits: tuple[float, float], path: str, about: Mapping[str, str]
) -> Any:
    image, reference = read_volume(path), Path(url2pathname(about["Template"], require_scheme=True))
    title = f"{main.description} in space-{about['Space']}"
    return overlay_panel(
        title, image, image.values != 0, limits, main.scale_units, reference.name,
        read_volume(reference), IDENTITY,
    )  # fmt: skip


def _on_t1w(
    main: Product, limits: tuple[float, float], maps: StageInputs, valid: np.ndarray
) -> Any:
    """A magnitude shows the ventricles and the sulci, which χ hardly does."""
    values, units = maps["magnitude"], ""
    if values is None:
        values, units = maps[main.name], main.scale_units
    else:
        low, high = np.percentile(values[valid][::7], [2, 99])
        limits = low, high
    return overlay_panel(
        "Alignment with the T1w", Volume(values, maps.grid.array_affine), valid, limits, units,
        Path(maps["t1w"]).name, read_volume(maps["t1w"]), read_transform(maps["from_t1w"]),
    )  # fmt: skip


def overlays(main: Product, maps: StageInputs, valid: np.ndarray) -> Iterator[Callable[[], Any]]:
    """A function that draws each of them. `main` is the map, and `valid` where it has values."""
    assert main.panel and not callable(main.panel.limits)
    limits = main.panel.limits
    if "from_t1w" in maps and "t1w" in maps:
        yield partial(_on_t1w, main, limits, maps, valid)
    spaces = maps["records"].get("OutputSpaces", {}).get("Spaces", {})
    for space, path in (maps[f"spaces_{main.name}"] or {}).items():
        yield partial(_in_space, main, limits, path, spaces[space])
