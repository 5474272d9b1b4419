"""Whether a mask holds a brain at all."""

import numpy as np

from qsmflow.compute.morphology import largest_component
from qsmflow.compute.separable import shrink
from qsmflow.findings import measured, report
from qsmflow.findings.table.masks import NOT_A_BRAIN
from qsmflow.qsm.mask.evidence import Evidence

# Whole brains, real and simulated, have a compactness of 0.9 or more, and slabs 0.75 or more. A
# simulated neck and the muscle around a skull have 0.35 to 0.46.
_LEAST_COMPACTNESS = 0.55
# 1/s, and 1/s per tesla, for the slowest quarter of a mask. At 3 T that gives 35, where two real
# brains have 17 and 20.
_FASTEST_DECAY = (14.0, 7.0)
_GAIN_ERROR = 0.03  # between echoes, by judgement; over a short span it passes for a fast decay
_FASTER_THAN_BRAIN = 1.2  # muscle decays about 1.5 times as fast as brain, or faster
_LEAST_OVERLAP = 0.1  # of a given mask with the part of the head that is most like a brain
_LIKELY = 0.5  # the likelihood that marks that part


def compactness(mask: np.ndarray) -> float:
    """The volume of the mask's largest part over that of an ellipsoid with the same moments.

    It is 1 for any ellipsoid and 0.89 for any box, and low for a bowl or a shell.
    """
    points = np.argwhere(largest_component(mask))
    moments = np.cov(points.T, bias=True) + np.eye(3) / 12  # a voxel has an extent of its own
    return float(len(points) / (4 / 3 * np.pi * np.sqrt(np.linalg.det(5 * moments))))


def check_is_brain(
    mask: np.ndarray, evidence: Evidence, tesla: float | None, *, given: bool
) -> bool:
    """Measure `is_brain`, and warn if the shape or the decay of the mask rules out a brain.

    A given mask may be meant for a specimen or another organ, so it is doubted only if the scan
    has something more like a brain elsewhere.
    """
    share = shrink(mask, evidence.likelihood.shape)
    coarse, faults = share >= 0.5 * share.max(), []
    if compactness(coarse) < _LEAST_COMPACTNESS:
        faults.append("it is hollow or branched")
    if evidence.decay is not None:
        slow, median = np.percentile(evidence.decay[coarse], [25, 50])
        slow -= _GAIN_ERROR / np.ptp(evidence.times)
        if tesla is not None and slow > _FASTEST_DECAY[0] + _FASTEST_DECAY[1] * tesla:
            faults.append(
                f"its R2* is {median:.0f}/s, too fast for a living brain at {tesla:.2g} T"
            )
        elif given and slow > _FASTER_THAN_BRAIN * evidence.brain_decay > 0:
            faults.append(
                f"its R2* is {median:.0f}/s, and another part of the scan, which is more like a "
                f"brain, has {evidence.brain_decay:.0f}/s"
            )
    is_doubted = not given or np.mean(evidence.likelihood[coarse] > _LIKELY) < _LEAST_OVERLAP
    is_brain = not (faults and is_doubted)
    measured("is_brain", is_brain)
    if not is_brain:
        origin = "given" if given else "extracted"
        report(NOT_A_BRAIN, origin=origin, faults=", and ".join(faults), remedy=origin)
    return is_brain
