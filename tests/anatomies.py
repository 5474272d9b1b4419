"""A T1w of the phantom, between which and the scans the head has moved, and images that lie on it."""

from functools import cache

import numpy as np

from qsmflow.simulate import atlas
from qsmflow.simulate import head as phantom
from qsmflow.spaces.transforms import Affine
from tests import atlases, scans

# From the scans' points to the T1w's.
MOVE = Affine.rigid(np.zeros(3), np.radians([5, -3, 6]), np.array([7.0, -5, 4]))


@cache
def anatomical_head():
    return phantom.make_head((2.5,) * 3)


@cache
def t1_weighted():
    return phantom.t1_weighted(anatomical_head())


def save_on_t1w(path, values=None, move=MOVE):
    values = t1_weighted() if values is None else values
    return scans.save(path, values, move.matrix @ anatomical_head().affine)


def write_labels(folder, stem="sub-01"):
    """The nuclei and a brain mask, as derivatives of the T1w."""
    head, anat = anatomical_head(), folder / stem.replace("_", "/") / "anat"
    save_on_t1w(anat / f"{stem}_dseg.nii.gz", atlas.true_labels(head))
    atlases.write_names(anat / f"{stem}_dseg.tsv")
    save_on_t1w(anat / f"{stem}_desc-brain_mask.nii.gz", head.brain)
    return folder
