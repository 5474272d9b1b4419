"""Small BIDS datasets, and running the commands on them."""

import contextlib
import io
import json
import logging
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np

from qsmflow import qsm
from qsmflow.cli import app, tool
from qsmflow.simulate import diffusion
from qsmflow.simulate import head as phantom

TIMES = (0.004, 0.009, 0.014)
REPOSITORY = Path(__file__).resolve().parent.parent


@cache
def small_head():
    return phantom.make_head((4, 4, 4), tilt=10)


@cache
def small_signal(times=TIMES):
    signal = phantom.gradient_echoes(small_head(), times)
    signal.flags.writeable = False
    return signal


def echoes_of(signal, head=None, times=TIMES):
    return qsm.Echoes(np.abs(signal), np.angle(signal), times, 3.0, (head or small_head()).geometry)


@cache
def load_kernels():
    """Once they are loaded here, the processes that a command forks inherit them."""
    echoes = echoes_of(small_signal())
    total = qsm.map_field(echoes, qsm.make_masks(echoes).reliable).field
    qsm.invert(total.replaced_by(qsm.remove_background(total)), max_iterations=1)


def save(path, values, affine=None, scaling=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    affine = small_head().affine if affine is None else affine
    image = nib.Nifti1Image(values.astype("u1") if values.dtype == bool else values, affine)
    image.set_qform(affine, 1)
    image.set_sform(affine, 1)
    if scaling:
        image.header.set_slope_inter(*scaling)
    nib.save(image, path)
    return path


def sidecar(path):
    return path.with_name(path.name.partition(".")[0] + ".json")


def edit_json(path, **changes):
    """A value of None removes the key."""
    content = json.loads(path.read_text()) | changes
    path.write_text(json.dumps({k: v for k, v in content.items() if v is not None}))


def describe_dataset(root, **more):
    root.mkdir(parents=True, exist_ok=True)
    description = {"Name": "test", "BIDSVersion": "1.10.0", **more}
    (root / "dataset_description.json").write_text(json.dumps(description))


def write_gre(
    root, signal=None, times=TIMES, stem="sub-01", suffix="MEGRE", affine=None, numbers=None,
    phase=None, magnitude=None, **metadata,
):  # fmt: skip
    """Write a scan. `phase` and `magnitude` turn (values, echo index) into (stored, scaling)."""
    describe_dataset(root)
    signal = small_signal(tuple(times)) if signal is None else signal
    folder = root.joinpath(*(p for p in stem.split("_") if p[:3] in ("sub", "ses")), "anat")
    for n, time in enumerate(times):
        echo = f"_echo-{numbers[n] if numbers else n + 1}" if len(times) > 1 else ""
        for part, values, encode in (("mag", np.abs, magnitude), ("phase", np.angle, phase)):
            stored, scaling = encode(values(signal[n]), n) if encode else (values(signal[n]), None)
            stored = stored.astype("f4") if stored.dtype == float else stored
            path = save(
                folder / f"{stem}{echo}_part-{part}_{suffix}.nii.gz", stored, affine, scaling
            )
            content = {"EchoTime": time, "MagneticFieldStrength": 3} | metadata
            sidecar(path).write_text(
                json.dumps({k: v for k, v in content.items() if v is not None})
            )
    return folder


def load(path):
    return nib.load(path).get_fdata()


def in_world(path):
    return nib.as_closest_canonical(nib.load(path)).get_fdata()


@dataclass
class Result:
    status: int
    log: str
    printed: str
    out: Path | None = None

    def path(self, ending="Chimap"):
        (path,) = self.out.glob(f"sub-*/**/*_{ending}.nii.gz")
        return path

    def image(self, ending="Chimap"):
        return in_world(self.path(ending))

    def sidecar(self, ending="Chimap"):
        return json.loads(sidecar(self.path(ending)).read_text())

    def names(self):
        return sorted(path.name for path in self.out.glob("sub-*/**/*.nii.gz"))


def _call(main, words):
    # A file, so that what forked processes write is caught too.
    with tempfile.TemporaryFile("a+", encoding="utf-8") as log, contextlib.redirect_stderr(log):
        logging.getLogger("qsmflow").propagate = False
        try:
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        finally:
            logging.getLogger("qsmflow").propagate = True
        log.seek(0)
        return Result(status, log.read(), printed.getvalue())


def run_app(folder, *flags, bids=None, level="participant"):
    """Run on `folder`/bids, writing to `folder`/out."""
    result = _call(app.main, [bids or folder / "bids", folder / "out", level, *flags])
    result.out = folder / "out"
    return result


def run_tool(*words):
    return _call(tool.main, words)


def succeeded(result):
    assert result.status == 0, result.log
    return result


def difference(found, expected, where=None):
    """The norm of the difference relative to that of what is expected, each less its mean."""
    where = expected != 0 if where is None else where
    return np.std((found - expected)[where]) / np.std(expected[where])


def assert_same(result, clean, within=0.01):
    assert difference(succeeded(result).image(), clean.image()) < within


def assert_refused(result, *words):
    assert result.status not in (0, None)
    assert "Traceback" not in result.log
    assert ": started" not in result.log
    for word in words:
        assert word in result.log
    assert result.out is None or not result.names()


def pallidum_contrast(chi, head=None):
    """The truth is 0.18 ppm."""
    labels = (head or small_head()).labels
    return (
        chi[labels == phantom.PALLIDUM].mean() - chi[(labels == phantom.WHITE) & (chi != 0)].mean()
    )


BVALS = np.r_[0.0, np.full(15, 1000.0)]
DIRECTIONS = np.vstack([np.zeros(3), diffusion.spread_directions(15)])


@cache
def diffusion_head():
    return phantom.make_head((5, 5, 6), tilt=20)


def write_dwi(root, stem="sub-01", bvals=BVALS, directions=DIRECTIONS, order=None, signal=None):
    """A scan stored RAS, or with its axes in another `order`, and FSL's table for it."""
    describe_dataset(root)
    head = diffusion_head()
    signal = diffusion.diffusion_signal(head, bvals, directions) if signal is None else signal
    image = nib.Nifti1Image(signal, head.affine)
    image = image if order is None else image.as_reoriented(np.transpose(order))
    path = save(
        root / stem.split("_")[0] / "dwi" / f"{stem}_dwi.nii.gz",
        np.asarray(image.dataobj),
        image.affine,
    )
    bvecs = directions @ (image.affine[:3, :3] / nib.affines.voxel_sizes(image.affine))
    if np.linalg.det(image.affine) > 0:
        bvecs[:, 0] *= -1
    np.savetxt(sidecar(path).with_suffix(".bval"), bvals[None], "%g")
    np.savetxt(sidecar(path).with_suffix(".bvec"), bvecs.T, "%.6f")
    return path


def validator_errors(folder):
    command = [Path(sys.executable).with_name("bids-validator-deno"), folder, "--json"]
    report = json.loads(subprocess.run(command, capture_output=True, text=True).stdout)
    assert report["summary"]["totalFiles"] > 5
    return [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"]
