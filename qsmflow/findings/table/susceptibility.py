"""The susceptibility map and its sources."""

from qsmflow.findings.declaration import Finding
from qsmflow.findings.table import field_map, gradient_echo, masks

B0_DIRECTION_WRONG = Finding(
    "b0-direction-wrong",
    "Another direction of B0 fits the field far better.",
    "Another B0 axis, {angle:.0f}° from the one used, fits the field far better, so χ is "
    "wrong. The header may have lost a tilt, or its axes may follow an animal. Set "
    "`b0_direction` to {numbers} (world axes).",
)
THIN_SLAB = Finding(
    "thin-slab",
    "The slab is so thin that χ is too low.",
    "Thin coverage lowers χ: the slab spans only {where} B0, of an object {width:.3g} mm "
    "wide, and much of each source's field lies outside it. Compare its values only with "
    "slabs of the same thickness, or scan at least {needed:.2g} mm.",
)
RELAXATION_RATE_IMPLAUSIBLE = Finding(
    "relaxation-rate-implausible",
    "The rate for source separation is too low for tissue.",
    "The median of {title} is {median:.2g}/s, which no tissue has, so the sources are only χ "
    "split by its sign. Give rates in 1/s, and R2 from a spin echo at this B0.",
)
R2_PARTIAL_COVERAGE = Finding(
    "r2-partial-coverage",
    "The given R2 does not cover the brain.",
    "{path} gives no R2 in {unknown:.0%} of the brain, so its median stands in there. Do not "
    "use the separated sources in that part, or give R2 that covers the brain.",
)
L_CURVE_NO_CORNER = Finding(
    "l-curve-no-corner",
    "The L-curve has no corner, so it did not choose the weight.",
    "The L-curve has no corner, so the weight follows the noise instead.",
)
L_CURVE_AT_LIMIT = Finding(
    "l-curve-at-limit",
    "The L-curve bends most at the end of the range searched.",
    "The L-curve bends most at the end of the range searched. Check the map.",
)

_BREAK_A_MAP = (
    *field_map.ECHO_FAULTS,
    gradient_echo.PHASE_RANGE_WRONG,
    gradient_echo.SLICE_SIGN_ALTERNATES,
    masks.MASK_TOO_WIDE,
    B0_DIRECTION_WRONG,
)
_CHECK_THE_SCALE = "the field strength, the echo times and the phase range"
_WHY_TOO_WIDE = {
    "one echo": "A single echo cannot tell the coils' own phase from the field, least of all an early "
    f"one: use two echoes or more, or a later one. Also check {_CHECK_THE_SCALE}.",
    "echoes": f"Check {_CHECK_THE_SCALE}, and look for a background that remains in the local field.",
}
_OTHER_INVERSION = "Compare it with the default inversion's map."
_TIGHTEN = "If the streaks start at the edge, tighten the mask."
_LOOK_FOR_WRAPS = "Look for them in the report, and give a mask that leaves out the place"
_SINGULARITIES = "Phase from badly combined coils stays wrong near its singularities."
UNWRAPPING_FAILED = Finding(
    "unwrapping-failed",
    "Jumps of 2π remain in the total field.",
    "The unwrapping failed: jumps of 2π remain in the total field, and spoil χ around them.",
    remedies={
        "mask": f"{_LOOK_FOR_WRAPS}. {_SINGULARITIES}",
        "laplacian": f"{_LOOK_FOR_WRAPS}, or try --unwrap laplacian. {_SINGULARITIES}",
    },
    caused_by=_BREAK_A_MAP,
)
CHI_TOO_WIDE = Finding(
    "chi-too-wide",
    "χ spreads far wider than a brain's.",
    "χ has a spread of {spread:.2g} ppm, where a brain has about 0.03, so the map is likely "
    "broken.",
    remedies=_WHY_TOO_WIDE,
    caused_by=_BREAK_A_MAP,
)
CHI_SHADING = Finding(
    "chi-shading",
    "χ has a broad shading.",
    "χ has a broad shading of {spread:.2g} ppm, where a brain has about 0.01, so the regions' "
    "values are biased.",
    remedies=_WHY_TOO_WIDE,
    caused_by=_BREAK_A_MAP,
)
CHI_STREAKS = Finding(
    "chi-streaks",
    "χ is streaked along the magic angle.",
    "χ is streaked along the magic angle.",
    remedies={
        "alpha": f"Raise --inversion-alpha. {_TIGHTEN}",
        "threshold": f"Raise --inversion-threshold. {_TIGHTEN}",
        "other": f"{_OTHER_INVERSION} {_TIGHTEN}",
    },
    caused_by=_BREAK_A_MAP,
)
CHI_FLAT = Finding(
    "chi-flat",
    "χ is all but flat.",
    "χ is all but flat, although the field is not.",
    remedies={
        "alpha": "Lower --inversion-alpha.",
        "threshold": "Lower --inversion-threshold.",
        "other": _OTHER_INVERSION,
        "scale": f"Check {_CHECK_THE_SCALE}.",
    },
    caused_by=_BREAK_A_MAP,
)
LARGE_RESIDUAL = Finding(
    "large-residual",
    "χ does not explain the local field.",
    "χ does not explain the local field: the residual is {share:.0%} of it.",
    remedies={
        "look": "The field may hold a background or artefacts, or χ may be smoothed too much. "
        "The report's pictures of the local field and the residual show which.",
    },
    caused_by=_BREAK_A_MAP,
)

_DARKEN_VEINS = (
    field_map.FAT_IN_MASK,
    field_map.ECHOES_REVERSED,
    gradient_echo.PHASE_RANGE_WRONG,
    gradient_echo.B0_DIRECTION_ASSUMED,
    B0_DIRECTION_WRONG,
    THIN_SLAB,
)
SIGN_INVERTED = Finding(
    "sign-inverted",
    "The veins are dark, so the sign is likely inverted.",
    "The sign is likely inverted: veins come out dark throughout the brain. Run again with "
    "the other --phase-sign.",
    explained_by=_DARKEN_VEINS,
)
SIGN_UNCERTAIN = Finding(
    "sign-uncertain",
    "The strongest sources are dark, and too few veins show.",
    "The evidence on the sign of χ is mixed: its strongest sources are dark, but too few "
    "veins show to tell whether those are calcified or the sign is inverted. Compare it with "
    "a healthy subject's map from the same scanner and converter.",
    explained_by=(*_DARKEN_VEINS, field_map.MOTION_GHOSTS),
)
