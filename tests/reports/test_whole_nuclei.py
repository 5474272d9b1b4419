"""The rows that join a nucleus's parts and sides."""

import numpy as np
import pytest

from qsmflow.anatomy.atlas.nuclei import WHOLE_NUCLEI, whole_nuclei
from qsmflow.reports.regions import RegionSet, region_rows

PARTS = {
    "whole thalamus": ["Left-Thalamus-Proper", "thal-rh-pulvinar"],
    "whole pallidum": ["L Globus Pallidus externa", "left-globus-pallidus-interna", "GPe_RH"],
    "whole substantia nigra": ["SNc_L", "R Substantia Nigra pars reticulata"],
    "whole dentate nucleus": ["Left_Dentate", "Right_Dentate"],
    "whole caudate": ["Caudate_L"],
    "whole putamen": ["putamen"],
    "whole red nucleus": ["left-red-nucleus", "Red_N_R"],
    None: [
        "L Ventral Pallidum", "left-dentate-gyrus", "Hypothalamus", "left-subthalamic-nuclei",
        "Caudoputamen", "caudate-putamen", "thalamostriate vein", "Nucleus Accumbens",
    ],
}  # fmt: skip
NAMES = dict(enumerate((name for names in PARTS.values() for name in names), 1))


def named(labels):
    volumes = dict(enumerate(np.bincount(labels.ravel())))
    nuclei = whole_nuclei({n: NAMES[n] for n in NAMES if volumes.get(n)})
    return RegionSet("atlas", labels, NAMES, volumes, nuclei)


def test_they_follow_the_labels_and_pool_their_valid_voxels():
    random = np.random.default_rng(0)
    labels = random.integers(0, len(NAMES) + 2, (12, 12, 12))
    chi, mask = random.normal(labels), random.random(labels.shape) < 0.7
    rows = region_rows({"chi": chi}, mask, 2.0, [named(labels)], {})
    assert [row["region"] for row in rows] == [
        "whole brain", *NAMES.values(), f"label {len(NAMES) + 1}", *WHOLE_NUCLEI,
    ]  # fmt: skip
    for row in rows[-len(WHOLE_NUCLEI) :]:
        own = chi[mask & np.isin(labels, [n for n in NAMES if NAMES[n] in PARTS[row["region"]]])]
        assert (row["label"], row["volume"]) == (None, 2 * len(own))
        found = [row[f"chi_{name}"] for name in ("mean", "sd", "median")]
        assert found == pytest.approx([own.mean(), own.std(), np.median(own)])


def test_a_nucleus_that_the_image_lacks_has_no_row():
    labels = np.ones((2, 2, 2), int)
    rows = region_rows({"chi": 1.0 * labels}, labels > 0, 1.0, [named(labels)], {})
    assert [row["region"] for row in rows] == ["whole brain", NAMES[1], "whole thalamus"]
