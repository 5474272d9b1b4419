"""Lay out group.html: for each quality figure and region, a row of dots that are the scans."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qsmflow.reports.cohort import outliers
from qsmflow.reports.cohort.colours import Colouring
from qsmflow.reports.cohort.tables import Cohort, Region, Row
from qsmflow.reports.pages import write_page
from qsmflow.reports.regions import MEASURES, region_prefix

_WIDTH = 560  # pixels
_MARGIN = 5
# A dot that links to its scan takes 170 bytes, and a plain one 12. So that a large study still
# opens in a browser, a plot with more dots or scans than these links only its farthest outliers.
_MOST_DOTS, _MOST_SCANS = 6000, 400
_MOST_LINKED_OUTLIERS = 20  # in a row
_CROWDED = 150  # scans, from which rows are taller and dots smaller


@dataclass(frozen=True)
class _Series:
    """One row of a plot."""

    rows: Sequence[Row]
    values: np.ndarray
    outlying: np.ndarray


def _ticks(plot: Sequence[_Series], least_span: float) -> np.ndarray:
    """Round values that span 0 and the dots, but for outliers so far off that they would hide the rest."""
    from matplotlib.ticker import MaxNLocator  # slow to import

    usual = np.concatenate([[0], *(series.values[~series.outlying] for series in plot)])
    reach = max(np.ptp(usual), least_span) / 2
    values = np.concatenate([[0], *(series.values for series in plot)])
    shown = values[(values >= usual.min() - reach) & (values <= usual.max() + reach)]
    shown[np.abs(shown) < 1e-4 * reach] = 0  # the reference's rounding earns no tick below 0
    low, high = shown.min(), shown.max()
    if (spare := least_span - (high - low)) > 0:
        low, high = (low - spare / 2, high + spare / 2) if low < 0 else (low, high + spare)
    return np.asarray(MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low, high or float(not low)))


def _plot(plot: Sequence[_Series], colouring: Colouring, least_span: float = 0) -> dict[str, Any]:
    """Rows of dots on one axis, in pixels."""
    ticks = _ticks(plot, least_span)

    def across(values: Any) -> Any:
        return np.interp(values, ticks[[0, -1]], [0, _WIDTH]).round(1).tolist()

    counts = [len(series.rows) for series in plot]
    crowded = max(counts) >= _CROWDED
    link_all = sum(counts) <= _MOST_DOTS and max(counts) <= _MOST_SCANS
    band = 20 if crowded else 10
    height = 2 * _MARGIN + min(colouring.bands * band, 60)
    strips = []
    for series in plot:
        median = float(np.median(series.values))
        farthest = np.argsort(-np.abs(series.values - median))[:_MOST_LINKED_OUTLIERS]
        linked = np.full(len(series.rows), link_all)
        linked[farthest] |= series.outlying[farthest]
        dots, plain = [], defaultdict(list)
        for n, (row, x) in enumerate(zip(series.rows, across(series.values), strict=True)):
            style = colouring.of(row["scan"])
            # Steps of the golden ratio spread any number of dots evenly over their band.
            share = style.top + (style.bottom - style.top) * ((0.5 + 0.618034 * n) % 1)
            y = round(_MARGIN + share * (height - 2 * _MARGIN))
            if linked[n]:
                value = float(series.values[n])
                beyond = 0 if ticks[0] <= value <= ticks[-1] else np.sign(value)
                dots.append({
                    "row": row, "value": value, "x": x, "y": y, "style": style,
                    "outlying": series.outlying[n], "beyond": int(beyond * series.outlying[n]),
                })  # fmt: skip
            else:
                plain[style.colour].append(f"M{x:g} {y}h0")
        dots.sort(key=lambda dot: dot["outlying"])  # on top, where they can be clicked
        paths = {colour: "".join(steps) for colour, steps in plain.items()}
        strips.append({"dots": dots, "paths": paths, "median": median, "scans": len(series.rows)})
    return {
        "ticks": [
            (x, f"{round(tick, 15) + 0:g}") for x, tick in zip(across(ticks), ticks, strict=True)
        ],
        "decimals": max(0, 3 - int(np.floor(np.log10(np.ptp(ticks))))),
        "width": _WIDTH,
        "height": height,
        "radius": 1.6 if crowded else 3.5,
        "strips": strips,
    }


def _figure_plot(name: str, rows: Sequence[Row], colouring: Colouring) -> dict[str, Any]:
    values = [row[name] for row in rows]
    series = _Series(rows, np.array(values), outliers.in_figure(name, values))
    return _plot([series], colouring, least_span=0.1 * name.endswith("fraction"))


def _region_plot(regions: Sequence[Sequence[Row]], colouring: Colouring) -> dict[str, Any]:
    """The axis spans at least the spread of a region's voxels, so that rounding does not fill it."""
    plot, spreads = [], []
    for rows in regions:
        means, sds = ([row[statistic] for row in rows] for statistic in ("mean", "sd"))
        plot.append(_Series(rows, np.array(means), outliers.in_region(means, sds)))
        spreads += sds
    return _plot(plot, colouring, least_span=float(np.median(spreads)))


def _region_titles(cohort: Cohort) -> dict[Region, str]:
    """With several sets, each name gets its set. A name that several labels share gets its label."""
    regions = {region for by_region in cohort.by_region.values() for region in by_region}
    uses = Counter((region.label_set, region.name) for region in regions)
    is_mixed = len({region.label_set for region in regions} - {None}) > 1
    titles = {}
    for region in regions:
        label_set, number, name = region
        title = f"{name} ({number})" if number and uses[label_set, name] > 1 else name
        needs_set = is_mixed and label_set and not name.startswith(f"{label_set} ")
        titles[region] = region_prefix(label_set or "") + title if needs_set else title
    return titles


def write_group_page(
    path: Path,
    cohort: Cohort,
    colouring: Colouring,
    panels: Sequence[Mapping[str, Any]],
    warnings: Sequence[str],
) -> Path:
    repeatability = defaultdict(list)
    for row in cohort.repeatability:
        repeatability[row["measure"], row["series"]].append(row | {"key": Region.of(row)})
    return write_page(
        path,
        "group.html",
        title="Cohort",
        cohort=cohort,
        colouring=colouring,
        figure_plots={
            key: _figure_plot(key[1], rows, colouring) for key, rows in cohort.by_figure.items()
        },
        region_plots={
            measure: _region_plot(list(regions.values()), colouring)
            for measure, regions in cohort.by_region.items()
        },
        region_titles=_region_titles(cohort),
        repeatability=repeatability,
        measures=MEASURES,
        panels=panels,
        rule=outliers.RULE,
        warnings=warnings,
    )
