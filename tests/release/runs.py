"""The run that each release is frozen by, and compact descriptions of what it writes."""

import csv
import json
import re

import nibabel as nib
import numpy as np

from qsmflow.simulate import diffusion
from qsmflow.simulate import head as phantom

ECHO_TIMES = (0.004, 0.009, 0.014)
PINNED_MAPS = {
    "chi": "sub-01/anat/sub-01_Chimap.nii.gz",
    "r2star": "sub-01/anat/sub-01_R2starmap.nii.gz",
    "tensor": "sub-01/dwi/sub-01_model-tensor_param-diffusivity_desc-raw_dwimap.nii.gz",
}
# What a run with no setting gives.
DEFAULT_MAPS = {
    "chi": "sub-01/anat/sub-01_Chimap.nii.gz",
    "r2star": "sub-01/anat/sub-01_R2starmap.nii.gz",
    "qsm mask": "sub-01/anat/sub-01_desc-qsm_mask.nii.gz",
    "dti mask": "sub-01/dwi/sub-01_desc-dti_mask.nii.gz",
    "tensor": "sub-01/dwi/sub-01_model-tensor_param-diffusivity_dwimap.nii.gz",
}
# Kept whole, from a run with the default settings and a given mask.
STORED_MAPS = ("chi", "qsm mask")
_LABELS = ("GREY", "WHITE", "FLUID", "PUTAMEN", "PALLIDUM", "CAUDATE", "VEIN")
_PROJECTIONS = 64


def _write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def _save(path, values, head):
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(values.astype("u1" if values.dtype.kind in "bu" else "f4"), head.affine)
    image.set_qform(head.affine, 1)
    image.set_sform(head.affine, 1)
    nib.save(image, path)


def write_inputs(folder, gre_voxel=(4, 4, 4), dwi_voxel=(5, 5, 6)):
    """A subject in `bids`, with its masks and segmentation in `masks`."""
    for name in ("bids", "masks"):
        about = {"Name": name, "BIDSVersion": "1.10.0"}
        _write(folder / name / "dataset_description.json", json.dumps(about))
    scans, masks = folder / "bids/sub-01", folder / "masks/sub-01"

    head = phantom.make_head(gre_voxel, tilt=10)
    for n, echo in enumerate(phantom.gradient_echoes(head, ECHO_TIMES)):
        for part, values in (("mag", np.abs(echo)), ("phase", np.angle(echo))):
            stem = f"anat/sub-01_echo-{n + 1}_part-{part}_MEGRE"
            _save(scans / f"{stem}.nii.gz", values, head)
            about = {"EchoTime": ECHO_TIMES[n], "MagneticFieldStrength": 3}
            about |= {"Manufacturer": "Simulated", "ManufacturersModelName": "Ellipsoids"}
            _write(scans / f"{stem}.json", json.dumps(about))
    _save(masks / "anat/sub-01_desc-brain_mask.nii.gz", head.brain, head)
    _save(masks / "anat/sub-01_dseg.nii.gz", head.labels * head.brain, head)
    rows = [f"{getattr(phantom, name)}\t{name.lower()}\n" for name in _LABELS]
    _write(masks / "anat/sub-01_dseg.tsv", "".join(["index\tname\n", *rows]))

    head = phantom.make_head(dwi_voxel, tilt=20)
    directions = np.vstack([np.zeros(3), diffusion.spread_directions(15)])
    bvals = 1000.0 * directions.any(1)
    _save(
        scans / "dwi/sub-01_dwi.nii.gz", diffusion.diffusion_signal(head, bvals, directions), head
    )
    bvecs = directions @ (head.affine[:3, :3] / dwi_voxel) * (-1, 1, 1)
    np.savetxt(scans / "dwi/sub-01_dwi.bval", bvals[None], "%g")
    np.savetxt(scans / "dwi/sub-01_dwi.bvec", bvecs.T, "%.6f")
    _save(masks / "dwi/sub-01_desc-brain_mask.nii.gz", head.brain, head)


def fingerprint(path):
    """Sums of an image with random signs. They keep relative distances between images."""
    values = nib.load(path).get_fdata().ravel()
    random = np.random.RandomState(0)
    sums = [(2 * random.randint(2, size=values.size) - 1) @ values for _ in range(_PROJECTIONS)]
    return [float(f"{value:.6g}") for value in sums]


def fingerprints(folder, maps=PINNED_MAPS):
    inputs = {
        "simulated phase": "bids/sub-01/anat/sub-01_echo-1_part-phase_MEGRE.nii.gz",
        "simulated series": "bids/sub-01/dwi/sub-01_dwi.nii.gz",
    }
    paths = inputs | {name: f"out/{path}" for name, path in maps.items()}
    return {name: fingerprint(folder / path) for name, path in paths.items()}


def read_table(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def _keys(content):
    """Nested keys as in Processing.Inversion.Method, and the units with their value."""
    if isinstance(content, list):
        return {key for item in content for key in _keys(item)}
    if not isinstance(content, dict):
        return set()
    return {
        f"{key}={value}" if key == "Units" else ".".join(filter(None, [key, inner]))
        for key, value in content.items()
        for inner in _keys(value) or [""]
    }


def written_names(output):
    """Each file of a derivatives folder, with its keys, its columns or its number of volumes."""
    names = {}
    for path in sorted([*output.glob("*.*"), *output.glob("sub-*/**/*.*")]):
        if path.suffix == ".json":
            words = sorted(_keys(json.loads(path.read_text("utf-8"))))
        elif path.suffix == ".tsv":
            words = list(read_table(path)[0])
        else:
            words = ["x".join(map(str, nib.load(path).shape))] if ".nii" in path.suffixes else []
        names[path.relative_to(output).as_posix()] = words
    return names


def shown_in(report):
    """The numbers in a page's tables, and how many pictures it has."""
    page = report.read_text("utf-8")
    cells = re.findall(r"<td[^>]*>\s*(-?\d[\d.,e+-]*)[\s<]", page)
    return {"numbers": cells, "pictures": page.count("data:image/")}
