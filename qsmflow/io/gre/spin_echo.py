"""R2 for a gradient-echo scan: a multi-echo spin echo of its session, or a finished map."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from qsmflow.errors import InputError
from qsmflow.io.bids.names import BidsName, folder_of, stem_of
from qsmflow.io.bids.sidecars import read_metadata
from qsmflow.io.bids.supplied_masks import images_in
from qsmflow.io.files.grid import Grid
from qsmflow.io.files.nifti import open_image
from qsmflow.io.gre.echoes import open_together
from qsmflow.io.gre.scan import echo_times_of
from qsmflow.spaces.resampling import interpolate
from qsmflow.spaces.transforms import IDENTITY
from qsmflow.spaces.volume import Volume

# 1/s, from fluid to fixed tissue at a high field. Set by judgement, to catch a wrong unit.
_PLAUSIBLE_MEDIAN_R2 = (2.0, 80.0)
_SECONDS = {"": 1.0, "s": 1.0, "ms": 1e-3}
_RATE_UNITS = ("", "1/s", "s^-1", "s-1", "Hz")


def _best_series(folders: Sequence[Path], entities: Mapping[str, str], suffix: str) -> list[Path]:
    """The magnitudes of the series in the scan's session that shares the most entities with it."""
    series = defaultdict(list)
    for name in images_in([folder / folder_of(entities) / "anat" for folder in folders], suffix):
        if name.entities.get("part", "mag") == "mag" and "space" not in name.entities:
            own = {
                key: value for key, value in name.entities.items() if key not in ("echo", "part")
            }
            series[len(own.items() & entities.items()), name.path.parent / stem_of(own)].append(
                name.path
            )
    best = [paths for (shared, _), paths in series.items() if shared == max(series)[0]]
    if len(best) > 1:
        raise InputError(
            f"Both {best[0][0]} and {best[1][0]} could give R2. Give one map with --r2-map."
        )
    return best[0] if best else []


def find_r2_map(folders: Sequence[Path], entities: Mapping[str, str]) -> Path | None:
    found = _best_series(folders, entities, "R2map") or _best_series(folders, entities, "T2map")
    return found[0] if found else None


def find_spin_echo(root: Path, entities: Mapping[str, str]) -> list[Path]:
    return _best_series([root], entities, "MESE")


def spin_echo_times(files: Sequence[Path], root: Path | None = None) -> list[float]:
    sidecars = [read_metadata(path, root) for path in files]
    times = echo_times_of(open_together(files), sidecars, None, instead="--r2-map")
    if len(times) == 1:
        raise InputError(
            f"{files[0]} has one echo, and R2 needs two. Add the others, or give --r2-map."
        )
    return times


def read_r2_map(path: str | Path) -> tuple[np.ndarray, Grid]:
    """In 1/s, from a map of R2, or of T2 if it is named T2map. 0 is unknown."""
    image, units = open_image(path), read_metadata(Path(path)).text("Units")
    values = np.nan_to_num(image.read_volume(), posinf=0, neginf=0)
    is_time = BidsName.of(path).suffix == "T2map"
    if units not in (_SECONDS if is_time else _RATE_UNITS):
        raise InputError(f"{path} has the Units '{units}'. Give R2 in 1/s, or a _T2map in s or ms.")
    if is_time:
        values = np.divide(1 / _SECONDS[units], values, np.zeros_like(values), where=values > 0)
    return values, image.grid


def r2_on_scan(
    rate: np.ndarray, source: Grid, path: str | Path, mask: np.ndarray, grid: Grid
) -> tuple[np.ndarray, float]:
    """R2 resampled onto the scan, and the share of the mask that has none and gets its median."""
    known = rate > 0
    if not source.matches(grid):
        share, total = (
            interpolate(Volume(values, source.array_affine), IDENTITY, grid.lattice, order=1)
            for values in (known.astype(np.float32), rate * known)
        )
        rate = total / np.maximum(share, 0.5)
        known = share > 0.5
    if not (known & mask).any():
        raise InputError(
            f"{path} has no R2 within the scan's brain. Register it to the scan first."
        )
    median = float(np.median(rate[known & mask]))
    if not _PLAUSIBLE_MEDIAN_R2[0] < median < _PLAUSIBLE_MEDIAN_R2[1]:
        raise InputError(
            f"{path} gives a median R2 of {median:.3g}/s, which no tissue has. Give R2 in 1/s; or name "
            "a map of T2 _T2map, with its Units in the sidecar."
        )
    return np.where(known, rate, np.float32(median)) * mask, float(1 - known[mask].mean())
