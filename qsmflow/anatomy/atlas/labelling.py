"""Label a scan by registering an atlas's template to it, with or without a start from a T1w."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qsmflow.anatomy.atlas.checks import MainMap, check_registration, label_coverage
from qsmflow.anatomy.atlas.fit import FINEST_STEP, Contrast, Start, fit_model
from qsmflow.anatomy.atlas.fluid import FluidContrast, without_fluid
from qsmflow.anatomy.atlas.model import Atlas, Model, model_of
from qsmflow.anatomy.atlas.registration import STIFF, SUPPLE, require_greedy
from qsmflow.errors import InputError
from qsmflow.spaces.resampling import resample_labels
from qsmflow.spaces.transforms import DisplacementField
from qsmflow.spaces.volume import Volume

__all__ = ["Atlas", "Registration", "Start", "register_to_diffusion", "register_to_susceptibility"]

# How these were chosen is not recorded. benchmarks/atlas.py measures their result.

# Veins, bleeds, calcium and bad fits lie beyond these, and the template has none of them.
_CHI_RANGE = (-0.08, 0.16)  # ppm from the median
_IRON_SUPPRESSION = ((-0.03, 0.02, 0.07, 0.11), (-0.03, 0.02, 0.02, -0.015))  # ppm, from and to
# In ppm from the median. Where iron or calcium leaves no signal, the fitted R2* is low too.
_LARGEST_CHI_OF_FLUID = 0.1
_LARGEST_FA = 0.7  # FA is clipped here
_SECONDARY_WEIGHT = 0.5  # the weight of an image whose contrast depends on the sequence


@dataclass(frozen=True, eq=False)
class Registration:
    labels: np.ndarray  # on the scan's grid, and zero outside its brain
    to_template: DisplacementField  # takes the scan's maps to the template
    to_scan: DisplacementField
    is_fluid_left_out: bool = False


def _valid_voxels(
    mask: np.ndarray, affine: np.ndarray, main: np.ndarray, **others: np.ndarray | None
) -> np.ndarray:
    """The mask, less the voxels where the main map has no value."""
    require_greedy()
    for name, values in {"the map": main, **others}.items():
        if values is not None and (values.ndim != 3 or values.shape != mask.shape):
            raise InputError(
                f"For the atlas, {name} {values.shape} and the mask {mask.shape} must be volumes "
                "of one shape."
            )
    if np.shape(affine) != (4, 4) or not np.isfinite(affine).all() or not np.linalg.det(affine):
        raise InputError("For the atlas, give the 4 × 4 affine from array indices to millimetres.")
    valid = (mask > 0) & np.isfinite(main)
    if not valid.any():
        raise InputError("The mask is empty, so there is no brain to register the atlas to.")
    return valid


def _median_normalised(values: np.ndarray, mask: np.ndarray, largest: float = 2.0) -> np.ndarray:
    values = np.nan_to_num(values, posinf=0, neginf=0)
    return np.clip(values / (np.median(values[mask]) or 1), 0, largest)


def _register(
    atlas: Atlas,
    model: Model,
    brain: Volume,
    mask: np.ndarray,
    contrasts: Sequence[Contrast],
    main: MainMap,
    smoothing: str,
    showing_fluid: Sequence[FluidContrast],
    may_be_fluid: np.ndarray,
    start: Start | None,
) -> Registration:
    fit = fit_model(model, brain, mask, contrasts, smoothing, start)
    regions = Volume(atlas.labels, atlas.affine)
    to_scan = DisplacementField.sampling(fit.to_scan, brain.lattice)
    to_template = DisplacementField.sampling(fit.to_template, regions.lattice)
    labels = resample_labels(regions, to_scan, brain.lattice, where=brain.values)
    check_registration(fit, label_coverage(atlas, to_template, brain.with_values(mask)), main)
    judged = brain.with_values(may_be_fluid)
    cleared = without_fluid(labels, atlas.names, showing_fluid, judged, model, to_template)
    labels = labels if cleared is None else cleared
    return Registration(labels.astype(np.int32), to_template, to_scan, cleared is not None)


def register_to_susceptibility(
    atlas: Atlas,
    chi: np.ndarray,
    mask: np.ndarray,
    affine: np.ndarray,
    *,
    brain: np.ndarray | None = None,
    magnitude: np.ndarray | None = None,
    r2star: np.ndarray | None = None,
    start: Start | None = None,
) -> Registration:
    """`chi` is in ppm, with any reference, within `mask`. `brain` is the mask before erosion.

    `affine` takes the arrays' indices to RAS millimetres. The magnitude and R2* show the
    ventricles, which χ hardly does. Voxels that R2* shows to be fluid are taken out of the nuclei.
    With a `start`, such as the way through a T1w, the maps only refine it around the deep nuclei.
    """
    mask = _valid_voxels(mask, affine, chi, brain=brain, magnitude=magnitude, r2star=r2star)
    model = model_of(atlas, FINEST_STEP)
    chi = chi - np.median(chi[mask])
    may_be_fluid = mask & (np.abs(chi) < _LARGEST_CHI_OF_FLUID)
    chi = np.clip(chi, *_CHI_RANGE)
    if not model.has_iron:
        # On T1, the nuclei with most iron look like white matter.
        chi = np.interp(chi, *_IRON_SUPPRESSION)
    contrasts = [Contrast(chi, [model.chi])]
    if magnitude is not None:
        contrasts.append(
            Contrast(
                _median_normalised(magnitude, mask), [model.fluid, model.white], _SECONDARY_WEIGHT
            )
        )
    if r2star is not None:
        contrasts.append(
            Contrast(_median_normalised(r2star, mask), [model.fluid, model.chi], _SECONDARY_WEIGHT)
        )
    outline = Volume(mask if brain is None else mask | (brain > 0), affine)
    main = MainMap("χ", model.has_iron)
    showing_fluid = [
        FluidContrast(name, values, is_specific=values is r2star)
        for name, values in (("R2*", r2star), ("the magnitude", magnitude))
        if values is not None
    ]
    return _register(
        atlas, model, outline, mask, contrasts, main, STIFF, showing_fluid, may_be_fluid, start
    )


def register_to_diffusion(
    atlas: Atlas,
    fa: np.ndarray,
    md: np.ndarray,
    s0: np.ndarray,
    mask: np.ndarray,
    affine: np.ndarray,
    *,
    start: Start | None = None,
) -> Registration:
    """From fractional anisotropy, mean diffusivity and the unweighted signal, in any units.

    With a `start`, such as the way through a T1w, the maps only refine it around the deep nuclei.
    """
    mask = _valid_voxels(mask, affine, fa, md=md, s0=s0)
    model = model_of(atlas, FINEST_STEP)
    contrasts = [
        Contrast(np.clip(fa, 0, _LARGEST_FA), [model.fa]),
        Contrast(_median_normalised(md, mask, 3.0), [model.fluid]),
        Contrast(
            _median_normalised(s0, mask), [model.fluid, model.white, model.chi], _SECONDARY_WEIGHT
        ),
    ]
    main, showing_fluid = MainMap("FA"), [FluidContrast("the diffusivity", md)]
    return _register(
        atlas,
        model,
        Volume(mask, affine),
        mask,
        contrasts,
        main,
        SUPPLE,
        showing_fluid,
        mask,
        start,
    )
