"""Register a raw T1-weighted head to a skull-stripped template, with no brain extraction.

The template's brain is sought everywhere in the image, at several sizes. The best place for each is
refined affinely, and the best of those is deformed. Only the brain and a thin rim are ever compared,
so the neck, the face and the background have no part.
"""

from dataclasses import dataclass
from operator import itemgetter

import numpy as np
import scipy

from qsmflow.anatomy.atlas.model import template_brain
from qsmflow.anatomy.atlas.registration import (
    MASKED_METRIC,
    SUPPLE,
    deform,
    refine_affine,
    require_greedy,
)
from qsmflow.compute.morphology import dilate
from qsmflow.compute.separable import blur
from qsmflow.errors import InputError
from qsmflow.findings import measured, report
from qsmflow.findings.table.regions import T1W_TEMPLATE_MISMATCH
from qsmflow.spaces.resampling import interpolate
from qsmflow.spaces.transforms import IDENTITY, Affine, DisplacementField, Transform
from qsmflow.spaces.volume import Lattice, Volume, apply_affine, lattice_around, voxel_centres

# These were chosen on the three heads of benchmarks/t1w_template.py, and on turned and noisy copies
# of the one with a strong bias field.
_SEARCH_STEP, _AFFINE_STEP, _FIELD_STEP = 6.0, 4.0, 2.0  # mm
_AFFINE_ITERATIONS, _FIELD_ITERATIONS = 30, (40, 25)  # Greedy's, coarsest first
# The starts: tilts in degrees about x, y and z, and the brain's size over the template's.
_TILTS = ((0, 0, 0), (20, 0, 0), (-20, 0, 0), (40, 0, 0), (-40, 0, 0), (0, 20, 0), (0, -20, 0),
          (0, 0, 20), (0, 0, -20))  # fmt: skip
_SIZES = (0.75, 0.83, 0.92, 1.02)
_DETAIL_WIDTH = 8.0  # mm; the search ignores what is smoother
_BIAS_WIDTH, _BRIGHTEST = 15.0, 1.2  # mm; and times the local level, about that of white matter
# Those heads reach 0.80 to 0.85. A T2-weighted image and a head upside down reach about 0.5.
_LEAST_CORRELATION = 0.7


@dataclass(frozen=True, eq=False)
class TemplateRegistration:
    """Each transform is named by where it takes images, and is an affine and a field."""

    to_template: Transform  # from the template's points to the T1w's
    to_t1w: Transform
    correlation: float  # of the bias-corrected T1w with the template, within its brain

    @property
    def is_reliable(self) -> bool:
        return self.correlation >= _LEAST_CORRELATION


def _local_mean(image: Volume, weights: np.ndarray, width: float) -> np.ndarray:
    sigma = (width / image.spacing).tolist()
    return blur(image.values * weights, sigma) / (blur(weights, sigma) + 1e-6)


def _flattened(head: Volume) -> Volume:
    """The head over its local level, and clipped, so that neither a coil nor fat outshines the brain."""
    values = head.values / np.percentile(head.values[head.values > 0], 99)
    logarithm, weights = head.with_values(np.log(values + 0.01)), np.minimum(values, 1)
    for _ in range(3):
        # Air, bone and CSF count little towards the level, and fat no more than the brain.
        ratio = values / np.exp(_local_mean(logarithm, weights, _BIAS_WIDTH))
        weights = np.minimum(ratio, 1) ** 2 * np.minimum(values / 0.1, 1)
    return head.with_values(np.minimum(ratio, _BRIGHTEST) * np.minimum(values / 0.05, 1))


def _detail(image: Volume) -> Volume:
    return image.with_values(image.values - image.blurred(_DETAIL_WIDTH).values)


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    first, second = (values - values.mean(dtype=float) for values in (first, second))
    return float(np.sum(first * second) / (np.sqrt(np.sum(first**2) * np.sum(second**2)) + 1e-30))


def _on_lattice(image: Volume, transform: Transform, lattice: Lattice) -> np.ndarray:
    """Averaged first, so that a coarse lattice does not alias."""
    step = float(np.linalg.norm(lattice.affine[:3, 0]))
    return interpolate(image.coarsened(step / 1.5), transform, lattice, order=1)


class _Level:
    """The template and its brain on cubic voxels of `step` mm, or on its own if they are larger."""

    def __init__(self, template: Volume, brain: Volume, step: float) -> None:
        step = max(step, template.spacing.min())
        outline = apply_affine(brain.affine, np.argwhere(brain.values).T)
        self.lattice = lattice_around(outline, step, margin=12)
        self.template = Volume(_on_lattice(template, IDENTITY, self.lattice), self.lattice.affine)
        self.brain = _on_lattice(brain, IDENTITY, self.lattice) > 0.5
        # A rim of one voxel shows the brain's edge, against the dark CSF and skull.
        self.compared = dilate(self.brain, step, [step] * 3)

    def correlation(self, head: Volume, transform: Transform) -> float:
        moved = _on_lattice(head, transform, self.lattice)
        return _correlation(moved[self.brain], self.template.values[self.brain])

    def refined(self, head: Volume, start: Affine) -> Affine:
        moved = _on_lattice(head, start, self.lattice)
        change = refine_affine(self.template, moved, self.compared, _AFFINE_ITERATIONS)
        return Affine(start.matrix @ change.matrix)

    def deformed(self, head: Volume, affine: Affine) -> DisplacementField:
        fixed = self.template.with_values(self.template.values[None])
        moved = _on_lattice(head, affine, self.lattice)[None]
        return DisplacementField(
            deform(fixed, moved, [1], self.compared, _FIELD_ITERATIONS, SUPPLE, MASKED_METRIC)
        )


def _starts(level: _Level, head: Volume) -> list[Affine]:
    """For each size of the template, the tilt and the shift at which its brain correlates best.

    Only detail counts, as the outline of a head with a thin skull looks like that of a large brain.
    The sums under the brain's mask come from FFTs, for all shifts at once.
    """
    corners = np.array(list(np.ndindex(2, 2, 2))) * head.shape - 0.5
    lattice = lattice_around(apply_affine(head.affine, corners.T), _SEARCH_STEP, margin=30)
    image = _detail(Volume(_on_lattice(head, IDENTITY, lattice), lattice.affine)).values
    template, middle = _detail(level.template), (np.array(lattice.shape) - 1) // 2
    shape = [scipy.fft.next_fast_len(n, real=True) for n in lattice.shape]
    spectra = scipy.fft.rfftn([image, image**2], shape, axes=(1, 2, 3))
    centre = apply_affine(level.lattice.affine, np.argwhere(level.brain).T).mean(1)
    origin = apply_affine(lattice.affine, middle[:, None])[:, 0]
    brain = level.template.with_values(level.brain.astype(np.float32))

    def placed(size: float, tilt: tuple[int, ...]) -> tuple[float, Affine]:
        turn = scipy.spatial.transform.Rotation.from_rotvec(tilt, degrees=True).as_matrix()
        pose = Affine.about(centre, size * turn, origin - centre)
        mask = interpolate(brain, pose.inverse(), lattice, order=1)
        pattern = interpolate(template, pose.inverse(), lattice, order=1)
        pattern = mask * (pattern - np.average(pattern, weights=mask))
        window, wanted = scipy.fft.rfftn([mask, pattern], shape, axes=(1, 2, 3)).conj()
        total, squares, shared = scipy.fft.irfftn(
            [*(spectra * window), spectra[0] * wanted], shape, axes=(1, 2, 3)
        )
        spread = np.maximum(squares - total**2 / mask.sum(), 1e-3 * squares.max())
        scores = shared / np.sqrt(spread * np.sum(pattern**2))
        place = (np.unravel_index(scores.argmax(), shape) + middle) % shape
        shift = lattice.affine[:3, :3] @ (place - middle)
        return float(scores.max()), Affine.about(centre, size * turn, origin - centre + shift)

    return [max((placed(size, tilt) for tilt in _TILTS), key=itemgetter(0))[1] for size in _SIZES]


def _checked(image: Volume, name: str) -> Volume:
    affine = np.asarray(image.affine)
    if image.values.ndim != 3 or affine.shape != (4, 4) or not abs(np.linalg.det(affine)) > 0:
        raise InputError(f"The {name} must be one volume, with a 4 × 4 affine to millimetres.")
    values = np.nan_to_num(image.values.astype(np.float32), posinf=0, neginf=0)
    if not values.max() > max(0, values.min()):
        raise InputError(f"The {name} is blank. Give a T1-weighted image of the whole brain.")
    return Volume(np.maximum(values, 0), affine)


def register_t1w(template: Volume, t1w: Volume) -> TemplateRegistration:
    """Register a T1w to a template, and warn if that has probably failed.

    The template is T1-weighted, and zero outside the brain. The T1w may be a whole head as scanned
    or a bare brain, in any units, anywhere in the world, and tilted by up to about 45°.
    """
    require_greedy()
    template, t1w = _checked(template, "template"), _checked(t1w, "T1w")
    brain, head = (
        template.with_values(template_brain(template)),
        _flattened(t1w.coarsened(_FIELD_STEP / 1.5)),
    )
    template = template.with_values(template.values / template.values.max())
    rough, middle, fine = (
        _Level(template, brain, step) for step in (_SEARCH_STEP, _AFFINE_STEP, _FIELD_STEP)
    )
    finalists = [middle.refined(head, start) for start in _starts(rough, head)]
    affine = max(finalists, key=lambda found: middle.correlation(head, found))
    field = fine.deformed(head, affine)
    points = voxel_centres(*fine.lattice)
    back = (field.inverse()(points) - points).astype(np.float32).reshape(3, *fine.lattice.shape)
    to_t1w = affine.inverse().then(DisplacementField(field.displacement.with_values(back)))
    correlation = fine.correlation(head, field.then(affine))
    measured("template_correlation", correlation)
    if not correlation >= _LEAST_CORRELATION:
        sizes = ", ".join(f"{stretch:.2f}" for stretch in affine.stretches)
        report(T1W_TEMPLATE_MISMATCH, correlation=correlation, sizes=sizes)
    return TemplateRegistration(field.then(affine), to_t1w, correlation)
