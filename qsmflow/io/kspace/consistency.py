"""Warn where a scan's samples contradict the model by which they will be reconstructed."""

from collections.abc import Sequence

import numpy as np

from qsmflow.findings import report
from qsmflow.findings.table.kspace import KSPACE_INCONSISTENT, SENSITIVITIES_MISFIT, VOLUME_MIRRORED
from qsmflow.io.kspace.raw_scan import RawScan
from qsmflow.io.kspace.settings import KSpaceSettings
from qsmflow.recon.coils import shows_sensitivities
from qsmflow.recon.delays import spokes_of
from qsmflow.recon.kspace import KSpace, Samples
from qsmflow.recon.mirror import mirrored_volumes
from qsmflow.recon.misfit import misfit

# Of the signal's level. It lies between what simulated clean scans and a real one leave, mostly
# under 0.05, and the 0.1 to 0.25 of a body that is wider than the field of view.
_MOST_MISFIT = 0.08
_MOST_MISFIT_OF_GIVEN_MAPS = 0.3  # they are not refined, and may be masked or coarse
_ROOM = 0.25  # of the field of view
_MOST_FITTED, _MOST_COMPARED = 4, 16  # volumes: with the model, and with their mirror images


def _spread(items: Sequence[Samples]) -> list[Samples]:
    """The first two, which differ in direction if any do, and others up to the last."""
    chosen = np.r_[0, np.linspace(1, len(items) - 1, _MOST_FITTED - 1)].round().astype(int)
    return [items[n] for n in np.unique(chosen) if n < len(items)]


def _misfit(kspace: KSpace, roomy: bool) -> float:
    """`roomy` widens the axes that are off the grid, where a body's thin rim may lie outside."""
    steps = kspace.trajectory * kspace.shape
    off_grid = np.abs(steps - np.rint(steps)).max(0) > 1e-3
    shape = np.rint(kspace.shape * (1 + _ROOM * roomy * off_grid)).astype(int).tolist()
    reference = kspace.calibration.volumes() if kspace.calibration else []
    own = _spread(kspace.volumes())
    dense = shows_sensitivities(kspace.trajectory, shape)
    return misfit(own + reference if dense else reference + own, shape, _MOST_MISFIT)


def _maps_fit(kspace: KSpace, maps: np.ndarray) -> bool:
    limit = _MOST_MISFIT_OF_GIVEN_MAPS
    return misfit(kspace.volumes()[:1], kspace.shape, limit, maps) <= limit


def _likely_causes(scan: RawScan, settings: KSpaceSettings) -> list[str]:
    first = scan.slices[0]
    if not scan.has_trajectory:
        causes = [
            "a body that is wider than the field of view and folds over",
            "motion or a drift of phase between lines or averages",
            "reversed readouts that are not flagged or not aligned",
            "too few calibration lines",
        ]
    else:
        causes = ["a trajectory that is not the one played out", "motion", "off-resonance"]
        if not settings.correct_fov:
            causes.insert(0, "a body beyond the field of view (leave out --no-correct-fov)")
        if not settings.correct_delays and spokes_of(first.trajectory, first):
            causes.insert(0, "gradient delays (leave out --no-correct-delays)")
    if first.calibration:
        causes.append("a reference scan that does not match the image")
    return [*causes, "several slices that were excited at once"]


def check_consistency(
    scan: RawScan, sensitivities: Sequence[np.ndarray | None], settings: KSpaceSettings
) -> None:
    """Examine a few strong slices, with the sensitivities of each where they are given."""
    order = scan.by_strength()
    strongest = scan.slices[order[0]]
    volumes = strongest.volumes()[:_MOST_COMPARED]
    if len(volumes) > 1 and (mirrored := mirrored_volumes(volumes, strongest.shape)):
        report(VOLUME_MIRRORED, volumes=" and ".join(str(n + 1) for n in mirrored))
        return
    strong = sorted(order[: (len(order) + 1) // 2])
    chosen = {order[0], strong[0], strong[-1]}
    worst = max(_misfit(scan.slices[n], settings.correct_fov) for n in chosen)
    if worst > _MOST_MISFIT:
        *causes, last = _likely_causes(scan, settings)
        report(KSPACE_INCONSISTENT, share=min(worst, 1), causes="; ".join(causes), last=last)
    elif (maps := sensitivities[order[0]]) is not None and not _maps_fit(strongest, maps):
        report(SENSITIVITIES_MISFIT)
