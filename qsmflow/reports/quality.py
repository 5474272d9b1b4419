"""Figures that say whether to trust a map, and the warnings that follow from them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from qsmflow.compute.morphology import dilate, erode
from qsmflow.findings import Message, explained, messages_in, unresolved_warnings
from qsmflow.findings.table import diffusion, field_map, masks, susceptibility
from qsmflow.findings.table.general import NOT_CONVERGED
from qsmflow.findings.table.gradient_echo import NO_MAGNITUDE
from qsmflow.qsm.mask import MaskParameters
from qsmflow.stages import STAGES
from qsmflow.stages.declaration import Figure

FIGURES = {
    "brain_volume": Figure("Brain volume", "Volume of the brain mask", "mL"),
    "dark_fraction": Figure(
        "Dark share of the mask", "Share of the mask with under a fifth of its median signal"
    ),
    "cut_fraction": Figure(
        "Bright share around the mask",
        "Share of a shell just outside the mask that is as bright as brain",
    ),
    "coverage": Figure("Coverage", "Share of the whole brain that has a susceptibility"),
    "mask_coverage": Figure("Mask coverage", "Share of the brain mask that has a susceptibility"),
    "is_brain": Figure("Brain found", "1 if the mask has the shape and the R2* of a brain, else 0"),
    "lost_fraction": Figure("Lost brain", "Share of the brain that lies outside the brain mask"),
    "fat_fraction": Figure("Fat", "Share of the mask whose signal is like that of fat"),
    "ghosting": Figure(
        "Ghosts of motion", "Amplitude of the ghosts beside the head, over the brain's signal"
    ),
    "echo_misfit": Figure(
        "Echo misfit", "Median distance of the echoes' phase from a line in time", "rad"
    ),
    "field_noise": Figure("Field noise", "Median standard deviation of the field", "ppm"),
    "chi_sd": Figure("Spread of χ", "Standard deviation of the susceptibility", "ppm"),
    "chi_bulk_sd": Figure(
        "Bulk spread of χ", "Spread of the middle half of χ, as a standard deviation", "ppm"
    ),
    "chi_broad_sd": Figure(
        "Broad spread of χ", "Bulk spread of χ after a blur that evens out the anatomy", "ppm"
    ),
    "local_field_sd": Figure("Spread of the local field", "Its standard deviation", "ppm"),
    "residual_sd": Figure("Residual", "Standard deviation of the field less its model", "ppm"),
    "streak_ratio": Figure("Streaks", "Power of χ at the magic angle over that beside it"),
    "wrap_area": Figure(
        "Remaining wraps", "Area of the jumps of 2π in the field, over the mask's cross-section"
    ),
    "tail_ratio": Figure(
        "Tail ratio",
        "Length of the upper tail of χ over the lower; iron and veins make it exceed 1",
    ),
    "iron_contrast": Figure(
        "Iron contrast", "Median χ where R2* is in its highest 1%, less that of the brain", "ppm"
    ),
    "bright_veins": Figure(
        "Bright veins", "Share of the strongest thin sources of χ that are paramagnetic"
    ),
    "snr": Figure("Signal to noise", "Median unweighted signal over the noise"),
    "negative_fraction": Figure(
        "Impossible tensors", "Share of the plain fit's tensors with a negative eigenvalue"
    ),
    "signal_misfit": Figure("Signal misfit", "Median residual of the final fit over the noise"),
    "median_fa": Figure("Median FA", "Median fractional anisotropy in the brain"),
    "median_md": Figure("Median MD", "Median mean diffusivity in the brain", "mm^2/s"),
} | {name: figure for stage in STAGES for name, figure in stage.presentation.figures.items()}
# Unless a comment gives what was measured, the origin of the limits here, named or not, is not
# recorded. tests/reports holds them silent on real and simulated scans that are sound, and checks
# that simulated faults exceed them.
_CORE_DEPTH = 6.0  # mm of the mask's rim that the tails of χ leave out
# ppm. Brains have a bulk spread of 0.01 to 0.06 by any method, and strong tubes add to the whole.
_WIDEST_BULK, _WIDEST_CHI, _FLATTEST_CHI = 0.1, 0.8, 0.003
_MOST_STREAKS, _MOST_WRAPS, _LARGEST_RESIDUAL = 2.5, 0.07, 0.8  # sound maps: 1.4, 0.04 and 0.5
_WIDEST_SHADING = 0.035  # ppm. A brain has under 0.01, and usable maps of real scans up to 0.026.
_ABOVE_NOISE = 2.0  # times the field's noise, below which a residual is no fault
# Of `bright_veins`. Right maps that show veins have 0.78 or more, with or without lesions, and
# those that noise or motion have spoilt about 0.4 or more.
_DARK_VEINS = 0.25
_MOST_CUT = 0.3  # of `cut_fraction`
_SKULL_LEVEL = 0.65  # of the brain's median signal, below which a voxel at the rim is skull
_ERODING_BACKGROUNDS = ("vsharp", "resharp", "ismv", "harperella")
_OF_THE_MAGNITUDE = ("dark_fraction", "cut_fraction", "ghosting")


def _subsample(volume: np.ndarray, where: np.ndarray) -> np.ndarray:
    values = volume[where]
    return values[:: 1 + len(values) // 200_000]


def mask_figures(
    image: np.ndarray, brain: np.ndarray, spacing: Sequence[float]
) -> dict[str, float]:
    inside = _subsample(image, brain)
    level, near = np.median(inside), max(2.0, float(np.median(spacing)))
    wider = dilate(brain, near, spacing)
    shell = dilate(brain, 2 * near, spacing) & ~wider
    figures = {
        "brain_volume": float(brain.sum() * np.prod(spacing) / 1000),
        "dark_fraction": float(np.mean(inside < 0.2 * level)),
    }
    if not shell.any():
        return figures
    cut = np.mean(_subsample(image, shell) > 0.8 * level)
    if cut > _MOST_CUT:  # around a wide mask, that is scalp, and the skull lies between
        skull = wider & ~erode(brain, near, spacing) & (image < _SKULL_LEVEL * level)
        cut = np.mean(_subsample(image * ~dilate(skull, 2 * near, spacing), shell) > 0.8 * level)
    return figures | {"cut_fraction": float(cut)}


def sign_figures(
    chi: np.ndarray, mask: np.ndarray, r2star: np.ndarray | None, spacing: Sequence[float]
) -> dict[str, float]:
    core = erode(mask, _CORE_DEPTH, spacing)
    core = core if core.sum() > 1000 else mask
    values = _subsample(chi, core)
    low, lower, middle, upper, high = np.percentile(values, [0.5, 10, 50, 90, 99.5])
    everywhere = _subsample(chi, mask)
    figures = {
        "chi_sd": float(everywhere.std()),
        "chi_bulk_sd": float(np.ptp(np.percentile(everywhere, [25, 75])) / 1.349),
    }
    if lower > low:
        figures["tail_ratio"] = float((high - upper) / (lower - low))
    if r2star is not None:
        rates = _subsample(r2star, core)
        figures["iron_contrast"] = float(
            np.median(values[rates >= np.percentile(rates, 99)]) - middle
        )
    return figures


def field_figures(
    mask: np.ndarray,
    local: np.ndarray | None,
    residual: np.ndarray | None,
    noise: np.ndarray | None,
) -> dict[str, float]:
    """The spread of each field that is given, without the voxels that are noisiest."""
    voxels = np.flatnonzero(mask)
    where, figures = np.unravel_index(voxels[:: 1 + len(voxels) // 100_000], mask.shape), {}
    sound = np.ones(len(where[0]), bool)
    if noise is not None and (known := np.isfinite(noise[where])).any():
        figures["field_noise"] = float(np.median(noise[where][known]))
        sound = noise[where] <= 3 * figures["field_noise"]
    for name, values in (("local_field_sd", local), ("residual_sd", residual)):
        if values is not None:
            figures[name] = float(values[where][sound].std())
    return figures


def _mask_warnings(figures: Mapping[str, float], records: Mapping[str, Any]) -> Iterator[Message]:
    origins = records.get("Mask", {}).get("Method"), records.get("Fit", {}).get("Mask")
    origin = "given" if "given" in origins else "extracted"
    volume, dark = figures.get("brain_volume", 0), figures.get("dark_fraction", 0)
    signs = {
        f"it holds {volume:,.0f} mL, more than a brain": volume > 2200,
        f"{dark:.0%} of it has hardly any signal": dark > 0.08,
    }
    if found := [words for words, holds in signs.items() if holds]:
        yield masks.MASK_TOO_WIDE.message(signs="; ".join(found), remedy=origin)
    if figures.get("cut_fraction", 0) > _MOST_CUT:
        yield masks.MASK_CUTS_BRAIN.message(remedy=origin)
    if (share := figures.get("mask_coverage", 1)) < 0.7:
        default = MaskParameters().quality_threshold
        if records.get("Mask", {}).get("Parameters", {}).get("quality_threshold", 0) > default:
            remedy = "threshold"
        elif records.get("Background", {}).get("Method") in _ERODING_BACKGROUNDS:
            remedy = "background"
        else:
            remedy = "phase"
        yield masks.LOW_COVERAGE.message(share=share, default=default, remedy=remedy)


def _broken_map(figures: Mapping[str, float], records: Mapping[str, Any]) -> Message | None:
    """The first fault of a susceptibility map, as each of them brings on the later ones."""
    if "chi_sd" not in figures:
        return None
    unwrapping = records.get("Unwrapping", {})
    echoes = "one echo" if unwrapping.get("EchoMisfit", 0) is None else "echoes"
    settings = records.get("Inversion", {}).get("Parameters", {})
    regulariser = next((name for name in ("alpha", "threshold") if name in settings), "other")
    whole, bulk = figures["chi_sd"], figures.get("chi_bulk_sd", figures["chi_sd"])
    field, residual = figures.get("local_field_sd", 0), figures.get("residual_sd", 0)
    noise = _ABOVE_NOISE * figures.get("field_noise", 0)
    if figures.get("wrap_area", 0) > _MOST_WRAPS:
        remedy = "mask" if unwrapping.get("Method") == "laplacian" else "laplacian"
        return susceptibility.UNWRAPPING_FAILED.message(remedy=remedy)
    # A few strong sources widen the bulk too, but far less than the whole.
    if whole > _WIDEST_CHI or bulk > max(_WIDEST_BULK, 0.4 * whole):
        return susceptibility.CHI_TOO_WIDE.message(spread=max(whole, bulk), remedy=echoes)
    if (broad := figures.get("chi_broad_sd", 0)) > max(_WIDEST_SHADING, 0.4 * whole):
        return susceptibility.CHI_SHADING.message(spread=broad, remedy=echoes)
    if figures.get("streak_ratio", 1) > _MOST_STREAKS and bulk > 0.02:
        return susceptibility.CHI_STREAKS.message(remedy=regulariser)
    # A uniform phantom's field is noise alone, and its flat map is right.
    has_unexplained_field = residual > max(noise, 0.3 * field)
    is_faint = whole < _FLATTEST_CHI and max(field, residual) >= noise
    if is_faint or (bulk < _FLATTEST_CHI / 3 and has_unexplained_field):
        return susceptibility.CHI_FLAT.message(
            remedy=regulariser if has_unexplained_field else "scale"
        )
    if field and residual > max(noise, _LARGEST_RESIDUAL * field):
        return susceptibility.LARGE_RESIDUAL.message(share=residual / field, remedy="look")
    return None


def _sign_warning(figures: Mapping[str, float]) -> Message | None:
    """Only the veins can call for the other sign: calcium darkens the rest of a right map too."""
    veins = figures.get("bright_veins", 0.5)
    if veins < _DARK_VEINS:
        return susceptibility.SIGN_INVERTED.message()
    has_dark_sources = figures.get("tail_ratio", 1) < 0.8 and figures.get("iron_contrast", -1) < 0
    if has_dark_sources and veins <= 1 - _DARK_VEINS:
        return susceptibility.SIGN_UNCERTAIN.message()
    return None


def _map_warnings(figures: Mapping[str, float], records: Mapping[str, Any]) -> Iterator[Message]:
    if (misfit := figures.get("echo_misfit", 0)) > 0.2:
        yield field_map.ECHO_MISFIT.message(misfit=misfit)
    if fault := _broken_map(figures, records) or _sign_warning(figures):
        yield fault
    if figures.get("signal_misfit", 0) > 2:
        yield diffusion.TENSOR_MISFIT.message()
    if (snr := figures.get("snr", np.inf)) < 5:
        yield diffusion.DWI_LOW_SNR.message(snr=snr)


def _unreported_failures(records: Mapping[str, Any]) -> Iterator[Message]:
    """A user's own node may say only in its record that it did not converge."""
    for stage, record in records.items():
        is_reported = any(message.code == NOT_CONVERGED.code for message in messages_in(record))
        if not record.get("Converged", True) and not is_reported:
            iterations = record.get("Iterations", "its")
            yield NOT_CONVERGED.message(
                name=stage, iterations=iterations, measure="", remedy="method"
            )


def warnings_from(figures: Mapping[str, float], records: Mapping[str, Any]) -> list[Message]:
    """The warnings of the stages, and then those of the figures, less what they explain.

    A figure that was not measured is absent, and brings no warning.
    """
    warnings = [*unresolved_warnings(records), *_unreported_failures(records)]
    if figures.get("is_brain", True):  # every figure is judged against a brain's
        warnings += [*_mask_warnings(figures, records), *_map_warnings(figures, records)]
    return explained(warnings)


def as_published(figures: Mapping[str, float], records: Mapping[str, Any]) -> dict[str, float]:
    """Without those that were taken from the stand-in for a missing magnitude.

    They can still warn of a fault, but they understate it: on a simulated head, a mask of which 25%
    is dark has a `dark_fraction` of 10%.
    """
    has_stand_in = any(m.code == NO_MAGNITUDE.code for m in messages_in(records.get("Reading", {})))
    return {n: v for n, v in figures.items() if not (has_stand_in and n in _OF_THE_MAGNITUDE)}
