"""How well a region's mean repeats, where subjects were scanned more than once."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import fdtri

from qsmflow.io.bids.names import stem_of

REGION_KEYS = ("modality", "label", "region", "measure", "units")
SET_KEYS = ("label_set", "label_index")
COLUMNS = {
    "series": "The entities that the repeats share, other than sub, ses and run",
    "subjects": "Subjects with two or more scans whose names differ only in ses and run",
    "scans": "Scans of those subjects",
    "mean": "Mean of those subjects' means",
    "within_subject_sd": "Root of the mean square within subjects",
    "icc": "ICC(1,1): one-way random effects, absolute agreement, for a single scan",
    "icc_low": "Lower end of its 95% confidence interval",
    "icc_high": "Upper end of its 95% confidence interval",
}
# Means that differ by less than this share of their voxels' spread differ by float32's rounding.
_ROUNDING = 1e-4


def one_way_agreement(
    repeats: Sequence[Sequence[float]], resolution: float = 0.0
) -> dict[str, float]:
    """The within-subject SD and ICC(1,1) with its interval, from two or more values per subject.

    It is the analysis of variance of Shrout and Fleiss (1979). With unequal numbers of repeats, their
    k is the coefficient of the subjects' variance in the expected mean square, and the interval is
    approximate. There is no ICC for one subject, or if all values lie within `resolution`.
    """
    counts, values = np.array(list(map(len, repeats))), np.concatenate(repeats)
    means = np.add.reduceat(values, np.cumsum(counts) - counts) / counts
    between_df, within_df = len(counts) - 1, len(values) - len(counts)
    within = np.sum((values - np.repeat(means, counts)) ** 2) / within_df
    found = {"mean": float(means.mean()), "within_subject_sd": float(np.sqrt(within))}
    if between_df and np.ptp(values) > resolution:
        between = counts @ (means - values.mean()) ** 2 / between_df
        k = (len(values) - counts @ counts / len(values)) / between_df
        low, high = fdtri(between_df, within_df, [0.975, 0.025])
        for name, quantile in (("icc", 1), ("icc_low", low), ("icc_high", high)):
            scaled = between / quantile
            found[name] = float((scaled - within) / (scaled + (k - 1) * within))
    return found


def table(
    regions: Iterable[Sequence[Mapping[str, Any]]], entities: Mapping[str, Mapping[str, str]]
) -> list[dict[str, Any]]:
    """A row for each region and series that has repeats.

    Each of `regions` holds all scans' rows for one region and measure. `entities` is by scan.
    Another acq or rec is another series: a different protocol, or the same data over again.
    """
    series_of = {
        scan: stem_of(
            {key: label for key, label in own.items() if key not in ("sub", "ses", "run")}
        )
        for scan, own in entities.items()
    }
    found = []
    for rows in regions:
        means: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        for row in rows:
            means[series_of[row["scan"]]][row["participant_id"]].append(row["mean"])
        resolution = _ROUNDING * float(np.median([row["sd"] for row in rows]))
        for series, by_subject in sorted(means.items()):
            if repeats := [values for values in by_subject.values() if len(values) > 1]:
                found.append(
                    {key: rows[0][key] for key in REGION_KEYS + SET_KEYS}
                    | {"series": series, "subjects": len(repeats), "scans": sum(map(len, repeats))}
                    | one_way_agreement(repeats, resolution)
                )
    return found
