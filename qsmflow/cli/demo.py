"""Simulated datasets for a first try: one head that is mapped at once, and a small study."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from qsmflow.cli.participant import run_participants
from qsmflow.cli.selection import start_search
from qsmflow.errors import InputError
from qsmflow.io.bids.names import sidecar_of
from qsmflow.io.dwi.gradient_table import table_axes
from qsmflow.io.files.atomic import write_bytes, write_json
from qsmflow.io.files.grid import Grid
from qsmflow.io.files.nifti import open_image, write_image
from qsmflow.io.files.text import read_json
from qsmflow.io.files.tsv import tsv_bytes
from qsmflow.options import Options
from qsmflow.simulate import atlas
from qsmflow.simulate import head as phantom
from qsmflow.simulate.diffusion import diffusion_signal, spread_directions
from qsmflow.spaces.transforms import Affine

logger = logging.getLogger("qsmflow")

_DESCRIPTION = {"Name": "qsmflow demo", "BIDSVersion": "1.10.0"}
_ECHO_TIMES = (0.005, 0.011, 0.017, 0.023)
_STUDY_DESCRIPTION = _DESCRIPTION | {"Name": "qsmflow demo study"}
# Each subject's row of participants.tsv, the tilt of its slices, and the ppm added to its putamen.
_STUDY = (
    ({"participant_id": "sub-01", "group": "control", "age": 58}, 12, 0.0),
    ({"participant_id": "sub-02", "group": "patient", "age": 61}, 5, 0.04),
)


def _save(path: Path, stored: np.ndarray, grid: Grid) -> None:
    arrays = grid.to_arrays(stored.reshape(*grid.shape, -1))
    write_image(path, arrays[0] if stored.ndim == 3 else arrays, grid)


def _start_dataset(bids: Path, about: dict[str, str]) -> None:
    description = bids / "dataset_description.json"
    if bids.exists() and not (description.exists() and read_json(description) == about):
        raise InputError(f"{bids} exists and is not the demo's. Choose another folder.")
    write_json(description, about)


def _write_gradient_echoes(subject: Path, echoes: np.ndarray, grid: Grid) -> None:
    for number, (time, signal) in enumerate(zip(_ECHO_TIMES, echoes, strict=True), 1):
        for part, values, units in (
            ("mag", np.abs(signal), "arbitrary"),
            ("phase", np.angle(signal), "rad"),
        ):
            path = subject / "anat" / f"{subject.name}_echo-{number}_part-{part}_MEGRE.nii.gz"
            _save(path, values, grid)
            write_json(
                sidecar_of(path), {"EchoTime": time, "MagneticFieldStrength": 3, "Units": units}
            )


def _write_diffusion(folder: Path, head: phantom.Head, grid: Grid) -> None:
    directions = np.vstack([np.zeros(3), spread_directions(12)])
    bvals = np.where(directions.any(1), 1000.0, 0.0)
    _save(folder / "sub-01_dwi.nii.gz", diffusion_signal(head, bvals, directions), grid)
    for extension, rows in (
        (".bval", [bvals]),
        (".bvec", (directions @ table_axes(grid, "fsl")).T),
    ):
        text = "".join(" ".join(f"{value:.6g}" for value in row) + "\n" for row in rows)
        write_bytes(folder / f"sub-01_dwi{extension}", text.encode())


def run_demo(folder: Path) -> int:
    bids, output = folder.resolve() / "bids", folder.resolve() / "derivatives"
    _start_dataset(bids, _DESCRIPTION)
    logger.info("Simulating a head in %s", bids)
    fine = phantom.make_head((4 / 3,) * 3, tilt=12)
    signal = phantom.gradient_echoes(fine, _ECHO_TIMES, snr=np.inf)
    head, echoes = phantom.scan(fine, signal, (2, 2, 2))
    grid = Grid(head.labels.shape, head.affine)
    _write_gradient_echoes(bids / "sub-01", echoes, grid)
    coarse = phantom.make_head((3, 3, 3), tilt=12)
    _write_diffusion(bids / "sub-01" / "dwi", coarse, Grid(coarse.labels.shape, coarse.affine))
    logger.info(
        "Running: qsmflow %s %s participant (the first run compiles its kernels)", bids, output
    )
    if status := run_participants(bids, output, Options(), start_search(bids, Options())):
        return status

    path = output / "sub-01" / "anat" / "sub-01_Chimap.nii.gz"
    chi = grid.to_stored(open_image(path).read())[..., 0]
    pallidum, white = head.labels == phantom.PALLIDUM, head.labels == phantom.WHITE
    found, true = (values[pallidum].mean() - values[white].mean() for values in (chi, head.chi))
    print(f"Susceptibility map: {path}")
    print(f"Pallidum against white matter: {found:.3f} ppm (the truth is {true:.3f}).")
    print(f"FA map: {output / 'sub-01' / 'dwi' / 'sub-01_model-tensor_param-fa_dwimap.nii.gz'}")
    print(f"Report: {output / 'sub-01.html'}")
    return 0


def _write_names(path: Path) -> None:
    rows = [{"index": index, "name": name} for index, name in atlas.NAMES.items()]
    write_bytes(path, tsv_bytes(["index", "name"], rows))


def _write_atlas(folder: Path) -> None:
    head = phantom.make_head((2, 2, 2))
    grid, stem = Grid(head.labels.shape, head.affine), "tpl-Phantom"
    _save(folder / f"{stem}_desc-brain_T1w.nii.gz", atlas.t1_weighted(head) * head.brain, grid)
    _save(folder / f"{stem}_atlas-Demo_dseg.nii.gz", atlas.true_labels(head), grid)
    _write_names(folder / f"{stem}_atlas-Demo_dseg.tsv")


def _write_anatomy(subject: Path, labels: Path, head: phantom.Head) -> None:
    """A T1w, between which and the scan the head has moved, and a segmentation that lies on it."""
    moved = Affine.rigid(np.zeros(3), np.radians([4, 0, 2]), np.array([2, -3, 2])).matrix
    grid = Grid(head.labels.shape, moved @ head.affine)
    _save(subject / "anat" / f"{subject.name}_T1w.nii.gz", phantom.t1_weighted(head), grid)
    stem = labels / subject.name / "anat" / f"{subject.name}_desc-nuclei_dseg"
    _save(stem.with_suffix(".nii.gz"), atlas.true_labels(head), grid)
    _write_names(stem.with_suffix(".tsv"))


def write_demo_study(folder: Path) -> None:
    """A control and a patient in `folder`/bids, with their segmentations and an atlas beside it."""
    bids, atlas_folder = folder / "bids", folder / "demo-atlas"
    _start_dataset(bids, _STUDY_DESCRIPTION)
    for seed, (row, tilt, added) in enumerate(_STUDY):
        fine = phantom.make_head((2, 2, 2), tilt)
        fine = replace(fine, texture=added * (fine.labels == phantom.PUTAMEN))
        signal = phantom.gradient_echoes(fine, _ECHO_TIMES, snr=np.inf)
        head, echoes = phantom.scan(fine, signal, (3, 3, 3), seed=seed)
        subject = bids / str(row["participant_id"])
        _write_gradient_echoes(subject, echoes, Grid(head.labels.shape, head.affine))
        _write_anatomy(subject, folder / "labels", fine)
    rows = [row for row, _, _ in _STUDY]
    write_bytes(bids / "participants.tsv", tsv_bytes(list(rows[0]), rows))
    _write_atlas(atlas_folder)
    print(f"Two simulated subjects are in {bids}, and their atlas in {atlas_folder}.")
