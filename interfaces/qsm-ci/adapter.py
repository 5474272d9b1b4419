"""Run one QSM-CI stage with qsmflow: adapter.py STAGE INPUT_DIR OUTPUT_DIR

An optional config.json holds settings under the names of qsmflow's flags.
"""

import sys
import tempfile
from pathlib import Path

from qsmflow import QsmflowError
from qsmflow import interfaces as stages
from qsmflow.io.config import read_config
from qsmflow.io.nifti import open_image, write_image
from qsmflow.io.text import read_json
from qsmflow.options import BACKGROUND, INVERSION, UNWRAP, Options, all_settings

PRODUCTS = {
    "field-mapping": "totalfield",
    "bfr": "localfield",
    "dipole": "chimap",
    "end-to-end": "chimap",
}


def run_stage(stage: str, source: Path, scratch: Path) -> str:
    """The file that the stage produces."""
    config, params = source / "config.json", read_json(source / "params.json")
    options = Options(**read_config(config, all_settings()) if config.exists() else {})
    files = {path.name.removesuffix(".nii.gz"): str(path) for path in source.glob("*.nii.gz")}

    def run(interface: type, chosen: object = None, **inputs: object) -> object:
        settings = {"method": options.method(chosen), **options.of(chosen)} if chosen else {}
        return interface(**inputs, **settings).run(cwd=tempfile.mkdtemp(dir=scratch)).outputs

    # QSM-CI gives B0 along the voxel axes.
    grid = open_image(files["mask"]).grid
    axes = grid.affine[:3, :3] / (grid.affine[:3, :3] ** 2).sum(0) ** 0.5
    inputs = {"mask": files["mask"], "b0_direction": (axes @ params["B0_dir"]).tolist()}
    # Without echo times, the field is taken as the phase of a short echo.
    inputs |= {"echo_times": sorted(params.get("TE") or [0.005]), "field_strength": params["B0"]}
    field = files.get("totalfield" if stage == "bfr" else "localfield")
    if stage in ("field-mapping", "end-to-end"):
        magnitude = {"magnitude_files": [files["magnitude"]]} if "magnitude" in files else {}
        echoes = run(
            stages.ReadEchoes, phase_files=[files["phase"]], echo_times=params["TE"], **magnitude
        )
        total = run(
            stages.MapField, UNWRAP, phase=echoes.phase, magnitude=echoes.magnitude, **inputs
        )
        field = total.total_field
        inputs |= {"noise": total.noise, "magnitude": total.magnitude}
    if stage in ("bfr", "end-to-end") and options.method(BACKGROUND):
        local = run(stages.RemoveBackground, BACKGROUND, field=field, **inputs)
        field, inputs["mask"] = local.local_field, local.mask
    if stage in ("dipole", "end-to-end"):
        return run(stages.InvertField, INVERSION, field=field, **inputs).chi
    return field


if __name__ == "__main__":
    name, source, destination = sys.argv[1], *(Path(word).resolve() for word in sys.argv[2:4])
    try:
        with tempfile.TemporaryDirectory() as folder:
            image = open_image(run_stage(name, source, Path(folder)))
            write_image(destination / f"{PRODUCTS[name]}.nii.gz", image.read_volume(), image.grid)
    except QsmflowError as error:
        sys.exit(f"error: {error}")
