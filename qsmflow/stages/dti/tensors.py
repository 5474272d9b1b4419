"""From a diffusion-weighted series to its tensor maps, plain and denoised, stage by stage."""

from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from qsmflow import dti
from qsmflow.compute.masked import voxels_of
from qsmflow.dti import denoising
from qsmflow.dti.fit import FitParameters, modelled_signal
from qsmflow.dti.mask import flat_image, tissue_mask
from qsmflow.dti.plausibility import check_diffusivity, check_order
from qsmflow.dti.series import RunWeights
from qsmflow.dti.settings import Diffusion
from qsmflow.dti.signed import with_noise_model
from qsmflow.dti.tensors import rotate
from qsmflow.errors import InputError, QsmflowError
from qsmflow.findings import collecting, report
from qsmflow.findings.table.diffusion import TOO_FEW_MEASUREMENTS
from qsmflow.findings.table.distortion import MASK_UNWARPED
from qsmflow.spaces.transforms import AxisShift, DisplacementField
from qsmflow.spaces.volume import Volume
from qsmflow.stages.declaration import Presentation, Record, Scheduling, Stage, StageResult
from qsmflow.stages.dti import products as p
from qsmflow.stages.qsm.products import T1W_BRAIN_MASK
from qsmflow.stages.sections import MethodSection, ParameterSection
from qsmflow.stages.wording import listed, text_of

if TYPE_CHECKING:
    from qsmflow.io.dwi.series import DwiScan
    from qsmflow.io.files.nifti import Image
    from qsmflow.stages.inputs import StageInputs

DIFFUSION = ParameterSection("Tensor fit", "dti", Diffusion)
_SERIES_SETTINGS = {
    name: DIFFUSION.in_run(name) for name in DIFFUSION.own() if name != "tensor_format"
}
READING_SETTINGS = {
    name: in_run
    for name, in_run in _SERIES_SETTINGS.items()
    if name not in ("fit", "noise", "brain_only")
}
SERIES = {"dwi": p.DWI, "bval": p.BVAL, "bvec": p.BVEC}
UNWARPED = {"unwarping": p.UNWARPING, "jacobian": p.JACOBIAN}
RUN_WEIGHTS = {product.name: product for product in p.RUN_WEIGHTS}
JACOBIAN_ENDING = "_jacobian"  # of the file beside a series that a verb has unwarped
# With these, the original series only says how its table was read.
CORRECTED = {
    product.name: product for product in (p.CORRECTED_DWI, p.CORRECTED_BVAL, p.CORRECTED_BVEC)
}
_MOST_UNMEASURED = 0.02  # of the brain; the slab's ends lose less to a few mm of motion


def open_series(inputs: StageInputs) -> tuple[DwiScan, Diffusion]:
    from qsmflow.io.dwi.series import open_dwi

    settings = Diffusion(**{name: inputs[name] for name in _SERIES_SETTINGS if name in inputs})
    scan = open_dwi(inputs["dwi"], inputs["bval"], inputs["bvec"], settings.bvec_convention)
    return scan, settings


def read_unwarping(inputs: StageInputs) -> AxisShift:
    """A file does not say that its field distorts only the image, and so turns no gradient."""
    from qsmflow.io.files.transforms import read_transform

    if not isinstance(field := read_transform(inputs["unwarping"]), DisplacementField):
        raise InputError(f"{inputs['unwarping']} is no displacement field. Give FindDistortion's.")
    return AxisShift(field.displacement)


def read_jacobian(inputs: StageInputs, image: Image) -> np.ndarray | None:
    """The one that is given, or else the one beside a series that we unwarped earlier."""
    from qsmflow.io.dwi.provenance import is_unwarped_by_us
    from qsmflow.io.files.nifti import read_on_grid

    if "jacobian" in inputs:
        return read_on_grid(inputs.path("jacobian"), image)
    beside = image.path.with_name(image.path.name.replace(".nii", f"{JACOBIAN_ENDING}.nii"))
    return (
        read_on_grid(beside, image) if beside.exists() and is_unwarped_by_us(image.path) else None
    )


def _read_run_weights(inputs: StageInputs) -> RunWeights | None:
    lengths, weights, noise = (inputs[name] for name in RUN_WEIGHTS)
    return RunWeights(tuple(map(int, lengths)), weights, noise) if lengths else None


def _supplied_mask(
    inputs: StageInputs, image: Image, signal: np.ndarray, gradients: dti.Gradients
) -> np.ndarray:
    """One that fits the distorted scan is corrected as that was."""
    from qsmflow.dti.distortion.unwarping import mask_on_corrected
    from qsmflow.io.bids.supplied_masks import read_brain_mask
    from qsmflow.io.files.nifti import open_image

    path, grid = inputs.path("mask"), image.grid
    mask = read_brain_mask(path, image)
    if "unwarping" not in inputs or T1W_BRAIN_MASK.name in inputs:  # a T1w is not distorted
        return mask
    brain = np.zeros_like(mask)
    with suppress(QsmflowError), collecting():  # a mask may be given because extraction fails
        brain = dti.diffusion_mask(signal, gradients, grid.spacing)
    # A small region on the scan's own voxels was most likely drawn on the scan.
    mask, is_carried = mask_on_corrected(
        Volume(mask, grid.array_affine), read_unwarping(inputs), brain,
        if_unsure=open_image(path).grid.matches(grid),
    )  # fmt: skip
    if is_carried:
        report(MASK_UNWARPED, path=path)
    return mask


def read_signal(inputs: StageInputs) -> tuple[np.ndarray, dti.Gradients, DwiScan, Diffusion]:
    """The volumes to fit, corrected if they have been, with their table, files and settings."""
    from qsmflow.io.dwi.series import open_dwi

    scan, settings = open_series(inputs)
    if "corrected_dwi" in inputs:
        corrected = open_dwi(
            inputs.path("corrected_dwi"), inputs["corrected_bval"], inputs["corrected_bvec"], "fsl"
        )
        corrected.image.require_grid_of(scan.image)
        signal, gradients = corrected.image.read(), corrected.gradients
    else:
        signal, gradients = scan.read(settings)
    return signal, gradients, scan, settings


def _read_series(inputs: StageInputs) -> tuple[dti.Series, np.ndarray, DwiScan, Diffusion]:
    """The series on the mask to fit, the brain, the files and the settings."""
    from qsmflow.io.dwi.provenance import acquired_noise

    signal, gradients, scan, settings = read_signal(inputs)
    spacing = scan.image.grid.spacing
    noise = inputs["acquired_noise"] or acquired_noise(scan.image.path)
    runs = _read_run_weights(inputs)
    noise = (runs and settings.noise) or noise  # the denoiser is given only the fit's
    if "mask" in inputs:
        brain = mask = _supplied_mask(inputs, scan.image, signal, gradients)
    else:
        brain = dti.diffusion_mask(signal, gradients, spacing)
        mask = brain if settings.brain_only else tissue_mask(signal, gradients, brain)
    scale = read_jacobian(inputs, scan.image)
    series = dti.Series(signal, gradients, mask, spacing, noise=noise, noise_scale=scale, runs=runs)
    return with_noise_model(series) if settings.detect_signed else series, brain, scan, settings


def _fit(inputs: StageInputs) -> StageResult:
    from qsmflow.io.dwi.gradient_check import check_table

    series, brain, scan, settings = _read_series(inputs)
    grid, convention, has_mask = scan.image.grid, scan.convention, "mask" in inputs
    noise = settings.noise or dti.estimate_signal_noise(replace(series, mask=brain))
    plain, fitted = dti.fit_tensors(series, fit=settings.fit), brain & series.mask
    share = np.isnan(voxels_of(series.signal, brain & ~fitted)).any(0).sum() / brain.sum()
    if share > _MOST_UNMEASURED:
        report(TOO_FEW_MEASUREMENTS, share=share)
    check_diffusivity(plain.tensors, fitted)
    check_order(series, fitted)
    check_table(scan, plain.tensors, fitted)
    outputs = {
        "tensor": rotate(plain.tensors, grid.directions),
        "s0": plain.s0,
        "mask": series.mask,
        "brain_mask": brain,
        "flat_image": flat_image(series.signal, series.gradients),
        "noise": noise,
    }
    record = {
        "Noise": noise,
        "VolumesUsed": len(series.gradients),
        "Shells": np.unique(np.round(series.gradients.shells / 50) * 50).tolist(),
        "GradientTable": {"Convention": convention.name, "Basis": convention.basis},
        "Mask": "given" if has_mask else "extracted",
        "SkullStripped": has_mask or settings.brain_only,
    }
    return StageResult(outputs, replace(plain, parameters=settings), record, grid)


def scan_facts(summary: Record) -> tuple[str, str]:
    fit = summary["Processing"]["Fit"]
    return (
        "Diffusion-weighted images",
        f"{fit['VolumesUsed']} volumes at b = {listed(fit['Shells'])} s/mm²",
    )


def _fit_sentence(record: Record, _summary: Record) -> str:
    kind = {"wls": "weighted", "ols": "ordinary"}[record["Parameters"]["fit"]]
    return f"Tensors were fitted by {kind} least squares."


FIT = Stage(
    key="Fit",
    purpose="fit tensors by least squares, with a brain mask and an estimate of the noise",
    node="fit",
    run=_fit,
    takes=SERIES | CORRECTED | UNWARPED | RUN_WEIGHTS
    | {"mask": p.BRAIN_MASK, "neighbours": p.NEIGHBOURS, "acquired_noise": p.ACQUIRED_NOISE}
    | {T1W_BRAIN_MASK.name: T1W_BRAIN_MASK},
    optional=(
        "bval", "bvec", "mask", "neighbours", "acquired_noise", T1W_BRAIN_MASK.name, *CORRECTED, *UNWARPED,
        *RUN_WEIGHTS,
    ),
    gives={
        "tensor": p.raw(p.TENSOR), "s0": p.raw(p.S0), "mask": p.MASK, "brain_mask": p.BRAIN_MASK,
        "flat_image": p.FLAT_IMAGE, "noise": p.NOISE,
    },
    shared_settings=_SERIES_SETTINGS,
    scheduling=Scheduling(volumes=20, per_volume=3),
    presentation=Presentation(sentence=_fit_sentence),
)  # fmt: skip


def _residual(series: dti.Series, field: dti.TensorField) -> np.ndarray:
    misfit = modelled_signal(series, field)
    misfit -= voxels_of(series.signal, series.mask)
    misfit *= series.level / series.unit
    misfit *= series.weights
    missing = np.isnan(misfit)
    misfit[missing] = 0
    return series.placed(np.sqrt(np.einsum("nv,nv->v", misfit, misfit) / (~missing).sum(0)))


def _denoise_series(inputs: StageInputs) -> StageResult:
    from qsmflow.io.dwi.series import read_tensors
    from qsmflow.io.files.nifti import read_on_grid

    has_fit = "tensor" in inputs and "s0" in inputs
    # The fit has already reported what reading the series finds.
    with collecting() if has_fit else nullcontext():
        series, brain, scan, settings = _read_series(inputs)
    grid = scan.image.grid
    if inputs["method"] == denoising.SIGNAL_TGV:
        plain = None
    elif has_fit:
        tensors, image = read_tensors(inputs.path("tensor"))
        image.require_grid_of(scan.image)
        s0 = read_on_grid(inputs.path("s0"), image)
        plain = dti.TensorField(
            rotate(tensors, grid.directions.T), s0, FitParameters(fit=settings.fit)
        )
    else:
        plain = dti.fit_tensors(series, fit=settings.fit)
    noise = settings.noise or dti.estimate_signal_noise(series)
    field = dti.denoise_series(
        series, inputs["method"], plain=plain, noise=noise, **inputs.settings
    )
    residual = _residual(series, field) / np.float32(noise)
    outputs: dict[str, Any] = {
        "tensor": rotate(field.tensors, grid.directions),
        "s0": field.s0,
        "residual": residual,
    }
    if not has_fit:
        outputs |= {"mask": series.mask, "brain_mask": brain, "noise": noise}
    return StageResult(outputs, field, grid=grid)


def _denoise(inputs: StageInputs) -> StageResult:
    from qsmflow.io.bids.supplied_masks import read_brain_mask
    from qsmflow.io.dwi.series import read_tensors

    if inputs["dwi"]:
        return _denoise_series(inputs)
    if "tensor" not in inputs or inputs["method"] not in denoising.FIELD_METHODS:
        raise InputError(
            f"The method '{inputs['method']}' needs the diffusion-weighted series. "
            f"For a tensor image alone, choose one of {', '.join(denoising.FIELD_METHODS)}."
        )
    tensors, image = read_tensors(inputs.path("tensor"))
    grid, path = image.grid, inputs.path("mask")
    mask = read_brain_mask(path, image) if path else None
    # The symmetrised derivative mixes a tensor's axes with the grid's, so they must agree.
    along_grid = rotate(tensors, grid.directions.T)
    field = dti.denoise_tensors(
        along_grid, inputs["method"], mask=mask, spacing=grid.spacing, **inputs.settings
    )
    return StageResult({"tensor": rotate(field.tensors, grid.directions)}, field, grid=grid)


def _denoising_sentence(record: Record, summary: Record) -> str:
    noise = text_of(summary["Processing"]["Fit"]["Noise"])
    denoised = f"They were denoised by {{method}}, for a noise of standard deviation {noise}. "
    axes = "Tensors are given in world axes, and diffusivities in mm²/s."
    return axes if record["Method"] == "none" else denoised + axes


_DENOISE_TAKES = (
    SERIES
    | CORRECTED
    | RUN_WEIGHTS
    | {
        "mask": p.MASK,
        "tensor": p.raw(p.TENSOR),
        "s0": p.raw(p.S0),
        "noise": p.NOISE,
        "jacobian": p.JACOBIAN,
    }
)
DENOISE = Stage(
    key="Denoising",
    purpose="denoise the tensors of a series, or a tensor image alone",
    node="denoise",
    run=_denoise,
    takes=_DENOISE_TAKES,
    optional=tuple(_DENOISE_TAKES),
    gives={"tensor": p.TENSOR, "s0": p.S0, "residual": p.RESIDUAL}
    | {name: replace(FIT.gives[name], name="") for name in ("mask", "brain_mask", "noise")},
    section=MethodSection("Tensor denoising", "dti_denoise", denoising.METHODS, denoising.DEFAULT),
    shared_settings=_SERIES_SETTINGS,
    scheduling=Scheduling(volumes=100, per_volume=3),
    presentation=Presentation(sentence=_denoising_sentence),
)


def _map(inputs: StageInputs) -> StageResult:
    from qsmflow.io.dwi.series import in_format, read_tensors

    tensors, image = read_tensors(inputs.path("tensor"))
    maps = dti.tensor_maps(tensors)
    outputs: dict[str, Any] = {product.name: getattr(maps, product.name) for product in p.MAPS}
    outputs |= {name: in_format(tensors, image.grid, name) for name in inputs["formats"] or ()}
    return StageResult(outputs | {"files": {"tensor": inputs.path("tensor")}})


MAPS = Stage(
    key="",
    purpose="make the scalar and direction maps of a tensor image",
    node="maps",
    run=_map,
    takes={"tensor": p.TENSOR},
    gives={product.name: product for product in (*p.MAPS, *p.OTHER_LAYOUTS)} | {"files": p.FILES},
    shared_settings={"formats": DIFFUSION.in_run("tensor_format")},
    scheduling=Scheduling(volumes=50, transient=True),
)
RAW_MAPS = replace(
    MAPS,
    node="raw_maps",
    takes={"tensor": p.raw(p.TENSOR)},
    gives={product.name: p.raw(product) for product in p.MAPS} | {"files": p.raw(p.FILES)},
    shared_settings={},
)
