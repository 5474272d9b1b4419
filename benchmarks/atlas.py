"""How well `--atlas` labels real scans, and what it costs.

The first table gives the share of each of the 2016 challenge's regions 1 to 5 that falls in the
right nucleus: for the scan as it is, tilted, and with swollen ventricles. The second gives the
difference in each nucleus's χ between the two runs of another dataset.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from harness import Table, measure
from scipy import ndimage
from scipy.spatial.transform import Rotation

from qsmflow.anatomy.atlas.labelling import Atlas, Registration, register_to_susceptibility
from qsmflow.anatomy.atlas.model import model_of
from qsmflow.anatomy.atlas.nuclei import nucleus_named
from qsmflow.findings import collecting
from qsmflow.io.atlas.reading import open_atlas
from qsmflow.io.files.nifti import open_image
from qsmflow.spaces.resampling import resample_labels
from qsmflow.spaces.volume import Lattice, Volume, apply_affine, voxel_centres

REGIONS = ("caudate", "putamen", "pallidum", "red nucleus", "substantia nigra")
Maps = dict[str, np.ndarray]


def labels_of(atlas: Atlas, nucleus: str) -> list[int]:
    return [index for index, name in atlas.names.items() if nucleus_named(name) == nucleus]


def read(folder: Path, ending: str) -> list[np.ndarray]:
    paths = sorted(folder.glob(f"sub-*/anat/*_{ending}.nii.gz"))
    return [open_image(path).read_volume() for path in paths]


def displaced(maps: Maps, affine: np.ndarray, source_of: Callable) -> Maps:
    shape = maps["chi"].shape
    points = source_of(voxel_centres(shape, affine))
    volumes = {name: Volume(values, affine) for name, values in maps.items()}
    return {
        name: (v.at if v.values.dtype.kind == "f" else v.nearest)(points).reshape(shape)
        for name, v in volumes.items()
    }


def ventricles_of(atlas: Atlas, registration: Registration, scan: Lattice) -> np.ndarray:
    """The template's two largest bodies of fluid near the nuclei, on the scan's grid."""
    model = model_of(atlas, 1.5)
    fluid = (model.fluid > 0.5) & (model.brain.blurred(8).values > 0.97)
    x, _, z = voxel_centres(fluid.shape, model.brain.affine).reshape(3, *fluid.shape)
    centre = model.depth.mean(1)
    parts, _ = ndimage.label(fluid & (np.abs(x - centre[0]) > 1.5) & (z > centre[2]))
    lateral = np.isin(parts, np.argsort(np.bincount(parts[parts > 0]))[-2:])
    return resample_labels(model.brain.with_values(lateral), registration.to_scan, scan)


def swelling(maps: Maps, affine: np.ndarray, rate: float) -> Callable:
    """A flow whose only source is the ventricles, and which stops at the brain's surface."""
    source, brain = (Volume(maps[name], affine).coarsened(2) for name in ("ventricles", "brain"))
    axes = [
        2 * np.pi * np.fft.fftfreq(n, h) for n, h in zip(source.shape, source.spacing, strict=True)
    ]
    k = np.array(np.meshgrid(*axes, indexing="ij"))
    spectrum = 1j * k / np.maximum((k**2).sum(0), 1e-9) * np.fft.fftn(source.blurred(1).values)
    depth = ndimage.distance_transform_edt(brain.values > 0.5, brain.spacing)
    inward = np.fft.ifftn(spectrum, axes=(1, 2, 3)).real * np.minimum(depth / 25, 1)
    flow = source.with_values(np.tensordot(source.affine[:3, :3] / source.spacing, inward, 1))
    start = points = voxel_centres(flow.shape, flow.affine)
    for _ in range(12):
        points = points + rate / 12 * flow.at(points)
    displacement = flow.with_values((points - start).reshape(flow.values.shape))
    return lambda points: points + displacement.at(points)


def accuracy(atlas: Atlas, bids: Path, regions: Path) -> None:
    with tempfile.TemporaryDirectory() as out:
        before = os.times()
        measure("qsmflow", bids, out, "participant")
        print(f"The QSM run takes {sum(os.times()[2:4]) - sum(before[2:4]):.1f} CPU seconds.\n")
        (chi,), (mask,), (brain,) = (
            read(Path(out), name) for name in ("Chimap", "desc-qsm_mask", "desc-brain_mask")
        )
    image = open_image(regions)
    affine = image.grid.array_affine
    maps = {"chi": chi, "mask": mask > 0, "brain": brain > 0}
    maps |= {"magnitude": read(bids, "part-mag_*")[0], "regions": image.read_volume().astype(int)}
    table = Table("case", *(f"{name} %" for name in REGIONS), "correlation", "warnings", "CPU s")

    def row(case: str, maps: Maps, affine: np.ndarray) -> Registration:
        given = {name: maps[name] for name in ("chi", "mask", "brain", "magnitude")}
        start = time.process_time()
        with collecting() as found:
            result = register_to_susceptibility(atlas, affine=affine, **given)
        seconds = time.process_time() - start
        shares = (
            np.isin(result.labels[maps["regions"] == region], labels_of(atlas, nucleus)).mean()
            for region, nucleus in enumerate(REGIONS, 1)
        )
        figures = f"{found.figures['atlas_correlation']:.2f}", len(found.warnings), f"{seconds:.1f}"
        table.row(case, *(f"{100 * share:.0f}" for share in shares), *figures)
        return result

    scan = Lattice(maps["chi"].shape, affine)
    maps["ventricles"] = ventricles_of(atlas, row("as scanned", maps, affine), scan)
    tilt = np.eye(4)
    tilt[:3, :3] = Rotation.from_rotvec((30, 0, 0), degrees=True).as_matrix()
    row("header tilted by 30°", maps, tilt @ affine)
    row("voxels tilted by 30°", displaced(maps, affine, lambda p: apply_affine(tilt, p)), affine)
    for rate in (3, 6):
        swollen = displaced(maps, affine, swelling(maps, affine, rate))
        sizes = [m["ventricles"].sum() * abs(np.linalg.det(affine)) / 1000 for m in (maps, swollen)]
        row("ventricles swollen from {:.0f} to {:.0f} mL".format(*sizes), swollen, affine)


def retest(atlas: Atlas, spec: str, bids: Path) -> None:
    with tempfile.TemporaryDirectory() as out:
        measure("qsmflow", bids, out, "participant", "--atlas", spec)
        maps, masks, labels = (
            read(Path(out), name) for name in ("Chimap", "desc-qsm_mask", "dseg")
        )

    def difference(indices: list[int], regions: list[np.ndarray]) -> float:
        first, second = (
            chi[np.isin(region, indices) & (mask > 0)].mean()
            for chi, mask, region in zip(maps, masks, regions, strict=True)
        )
        return abs(first - second)

    table = Table("nucleus", "both sides, ppm", "worst label", "worst with the first run's labels")
    for nucleus in (*REGIONS, "subthalamic nucleus"):
        if indices := labels_of(atlas, nucleus):
            worst = (
                max(difference([i], used) for i in indices) for used in (labels, labels[:1] * 2)
            )
            table.row(nucleus, *(f"{value:.3f}" for value in (difference(indices, labels), *worst)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("atlas", help="as for --atlas")
    parser.add_argument("--challenge", nargs=2, type=Path, metavar=("BIDS", "REGIONS"))
    parser.add_argument("--retest", type=Path, metavar="BIDS", help="a dataset with two runs")
    arguments = parser.parse_args()
    atlas = open_atlas(arguments.atlas).read()
    if arguments.challenge:
        accuracy(atlas, *arguments.challenge)
    if arguments.retest:
        retest(atlas, arguments.atlas, arguments.retest)


if __name__ == "__main__":
    main()
