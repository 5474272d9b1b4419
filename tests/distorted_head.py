"""The folded brain in a known field. Its signal is moved along the encoded axis, and never resampled."""

import json
from functools import cache

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

from tests import scans
from tests.moving_head import NOISE, VOXEL, MovingHead, _anatomy, table

SHELL = table((0, 1), (1000, 12))
HEAD = MovingHead(SHELL, shape=(38, 46, 32))
READOUT = 0.04  # s, the shift in voxels per Hz
_PARTS = 4  # of a voxel, along the encoded axis


def hertz(places=HEAD.places):
    """A sinus in front, an ear to the side, and a poor shim."""

    def bump(*centre, width):
        return np.exp(
            -sum((x - c) ** 2 for x, c in zip(places, centre, strict=True)) / (2 * width**2)
        )

    return 55 * bump(0, 45, -15, width=20) - 40 * bump(35, -10, -15, width=18) + 0.1 * places[1]


def _in_head(places, turn, move):
    return ((places.T - move) @ Rotation.from_rotvec(turn, degrees=True).as_matrix()).T


@cache
def acquired(sign, readout=READOUT, volumes=1, turn=(0, 0, 0), move=(0, 0, 0), axis=1, csf=2200):
    """Volumes (x, y, z, n) of SHELL, which a higher field shifts along `axis` in the sense of `sign`."""
    length, images = HEAD.shape[axis], np.zeros((volumes, *HEAD.shape))
    for offset in (np.arange(_PARTS) + 0.5) / _PARTS - 0.5:
        places = HEAD.places.copy()
        places[axis] += VOXEL * offset
        places = _in_head(places, turn, move)
        (fluid, grey, white), fibre = _anatomy(places)
        target = np.indices(HEAD.shape)
        lands = target[axis] + offset + sign * readout * hertz(places)
        first = np.floor(lands - 0.5 / _PARTS + 0.5)
        share = np.minimum((first + 0.5 - lands) * _PARTS + 0.5, 1)
        for image, b, direction in zip(images, SHELL.bvals, SHELL.directions, strict=False):
            along = np.tensordot(direction, fibre, 1)
            clean = csf * fluid * np.exp(-3e-3 * b) + 1200 * grey * np.exp(-0.8e-3 * b)
            clean = clean + 1000 * white * np.exp(-b * (0.4e-3 + 1.1e-3 * along**2))
            for step, weight in enumerate((share, 1 - share)):
                target[axis] = (first + step) % length
                np.add.at(image, tuple(target), clean * weight / _PARTS)
    real, imaginary = np.random.default_rng(sign + 1).normal(0, NOISE, (2, *images.shape))
    return np.moveaxis(np.hypot(images + real, imaginary), 0, -1).astype("f4")


def gradient_echo(turn=(0, 0, 0), move=(0, 0, 0), time=0.0025):
    """A complex image at an echo time, with another contrast and no distortion."""
    places = _in_head(HEAD.places, turn, move)
    magnitude = np.tensordot([350, 700, 1000], _anatomy(places)[0], 1)
    real, imaginary = np.random.default_rng(round(1e4 * time)).normal(0, 5, (2, *HEAD.shape))
    return magnitude * np.exp(2j * np.pi * time * hertz(places)) + real + 1j * imaginary


def encoding(direction, readout=READOUT):
    lines = HEAD.shape["ijk".index(direction[0])]
    return {"PhaseEncodingDirection": direction, "TotalReadoutTime": readout * (lines - 1) / lines}


def write(root, name, values, affine=HEAD.affine, order=None, **sidecar):
    """An image of the subject, as in 'fmap/dir-PA_epi', with a table if it is a series."""
    scans.describe_dataset(root)
    *session, folder, ending = name.split("/")
    image = nib.Nifti1Image(np.asarray(values, "f4"), affine)
    image = image.as_reoriented(np.transpose(order)) if order else image
    path = root.joinpath(
        "sub-01", *session, folder, "_".join(["sub-01", *session, ending]) + ".nii"
    )
    scans.save(path, np.asarray(image.dataobj), image.affine)
    path.with_suffix(".json").write_text(json.dumps(sidecar))
    if folder == "dwi":
        axes, count = image.affine[:3, :3] / VOXEL, values.shape[3]
        bvecs = SHELL.directions[:count] @ axes * [-np.sign(np.linalg.det(axes)), 1, 1]
        np.savetxt(path.with_suffix(".bval"), SHELL.bvals[None, :count], "%g")
        np.savetxt(path.with_suffix(".bvec"), bvecs.T, "%.8f")
    return path
