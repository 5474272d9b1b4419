"""A diffusion scan's table of motion, as lines for the report to draw."""

from pathlib import Path
from typing import Any

import numpy as np

from qsmflow.io.files.tsv import read_table

# Title, the factor to its unit, the least range to show, and the columns.
_CHARTS = (
    ("Translation (mm)", 1, 1, ("trans_x", "trans_y", "trans_z")),
    ("Rotation (degrees)", 180 / np.pi, 1, ("rot_x", "rot_y", "rot_z")),
    ("Displacement (mm)", 1, 1, ("displacement", "framewise_displacement")),
    ("Dimmed or missing slices", 1, 5, ("outlier_slices",)),
)


def motion_panel(confounds: str) -> dict[str, Any]:
    """Each line's points lie in a square from 0 to 100."""
    rows = list((read_table(Path(confounds), [n for c in _CHARTS for n in c[3]]) or {}).values())
    across, charts = np.linspace(0, 100, len(rows)), []
    for title, factor, least, names in _CHARTS:
        values = factor * np.array(
            [[r[n].replace("n/a", "nan") for r in rows] for n in names], float
        )
        top = int(np.ceil(np.nanmax(np.abs(values), initial=least)))
        bottom = -top if len(names) == 3 else 0
        heights = 100 * (top - values) / (top - bottom)
        lines = {
            name: np.column_stack([across, line])[~np.isnan(line)].round(1).tolist()
            for name, line in zip(names, heights, strict=True)
        }
        charts.append({"title": title, "top": top, "bottom": bottom, "lines": lines})
    return {"title": "Head motion and outliers", "volumes": len(rows), "charts": charts}
