"""TGV denoising of a head image with added noise, and our TV beside scikit-image's."""

import argparse
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from harness import Table, load, measure, yardstick
from skimage.restoration import denoise_tv_chambolle

from qsmflow.variational import denoise


def objective(u: np.ndarray, image: np.ndarray, alpha: float) -> float:
    squared = sum(np.diff(u, axis=axis, append=u.take([-1], axis)) ** 2 for axis in range(u.ndim))
    return float(((u - image) ** 2 / 2 + alpha * np.sqrt(squared)).sum(dtype=float))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("head", type=Path)
    parser.add_argument("--noise", type=float, default=6.0)
    arguments = parser.parse_args()
    clean, table = load(arguments.head), Table("", "RMSE", "objective", "F")
    noisy = np.ascontiguousarray(
        clean + np.random.default_rng(0).normal(0, arguments.noise, clean.shape), "f4"
    )
    with tempfile.TemporaryDirectory() as scratch:
        source, out = Path(scratch, "in.nii.gz"), Path(scratch, "out.nii.gz")
        nib.save(nib.Nifti1Image(noisy, nib.load(arguments.head).affine), source)
        cost = min(measure("qsmflow-tool", "denoise", source, out).yardsticks for _ in range(2))
        table.row(
            "`qsmflow-tool denoise` (TGV), whole command",
            f"{np.std(load(out) - clean):.2f}",
            "",
            round(cost),
        )

    alpha = arguments.noise / 2

    def row(name: str, run: object) -> float:
        unit, start = yardstick(), time.perf_counter()
        image = run()
        cost, value = (time.perf_counter() - start) / unit, objective(image, noisy, alpha)
        table.row(name, f"{np.std(image - clean):.2f}", f"{value:.5g}", round(cost))
        return value

    denoise(noisy[:9], regulariser="tv", alpha=alpha)  # loads the kernels
    theirs = row("scikit-image's TV", lambda: denoise_tv_chambolle(noisy, alpha))
    ours = row(
        "our TV", lambda: denoise(noisy, regulariser="tv", alpha=alpha, tolerance=0.002).image
    )
    if ours > theirs:
        print("Our objective is higher, so the times do not compare.")


if __name__ == "__main__":
    main()
