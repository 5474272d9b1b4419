"""Report the brain that the masks leave out."""

from collections.abc import Sequence

import numpy as np

from qsmflow.anatomy.brain.coarse_grid import CoarseGrid
from qsmflow.anatomy.brain.hollows import enclosed_hollows
from qsmflow.anatomy.brain.missed_tissue import share_lost_to_noise, tissue_outside_mask
from qsmflow.compute.separable import shrink
from qsmflow.findings import measured, report
from qsmflow.findings.table.masks import MASK_MISSES_BRAIN, SIGNAL_FADES, SIGNAL_VOID

# The losses from which there is a warning. How they were chosen is not recorded; test_silence.py
# checks that real scans pass.
_WARNING_VOLUME = 4000.0  # mm³ in a human: a ball 20 mm across
_WARNING_FADED_SHARE = 0.02  # of the brain


def report_missed_brain(
    image: np.ndarray | None,
    faded: np.ndarray,
    brain: np.ndarray,
    reliable: np.ndarray,
    spacing: Sequence[float],
    *,
    given: bool,
) -> None:
    """Measure `lost_fraction`, the share of the brain outside its mask, and warn of any loss.

    With no image that shows the skull, only the masks' shape can tell of a loss, and never that
    there is none. So the share is then not measured.
    """
    grid = CoarseGrid.for_brain(brain, spacing)
    mask, usable = grid.mask(brain), grid.mask(reliable)
    if not usable.any():
        return
    hollows = enclosed_hollows(usable, grid.spacing)
    faded = shrink(faded, grid.shape) > 0.5
    outside = hollows & ~mask & ~faded
    if image is not None and (with_signal := mask & ~faded).any():
        outside |= (
            tissue_outside_mask(with_signal, grid.image(image) * ~faded, grid.spacing) & ~mask
        )
    whole = mask.sum() + outside.sum()
    left_out, noisy = outside.sum() / whole, (hollows & mask & ~faded).sum() / whole
    cut_off = 0.0 if given else share_lost_to_noise(mask, faded, grid.spacing)
    lost_to_noise = cut_off + (mask & faded & ~usable).sum() / whole
    if image is not None:
        measured("lost_fraction", 1 - (1 - left_out) * (1 - cut_off))

    def amount(share: float) -> str:
        millilitres = share * whole * np.prod(grid.spacing) * grid.size**3 / 1000
        return f"{float(f'{millilitres:.2g}'):g} mL ({share:.1%})"

    warning_share = _WARNING_VOLUME / (whole * np.prod(grid.spacing))
    if left_out > warning_share:
        origin = "given" if given else "extracted"
        report(MASK_MISSES_BRAIN, origin=origin, amount=amount(left_out), remedy=origin)
    if lost_to_noise > _WARNING_FADED_SHARE:
        report(SIGNAL_FADES, lost_to_noise=lost_to_noise)
    if noisy > warning_share:
        report(SIGNAL_VOID, amount=amount(noisy))
