"""Fit a template's model to a scan: affinely, then deforming the whole brain, then its nuclei.

If a T1w has already placed the whole brain, only the last step is taken.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qsmflow.anatomy.atlas.affine import Alignment, Pair, align
from qsmflow.anatomy.atlas.model import Model
from qsmflow.anatomy.atlas.registration import deform
from qsmflow.compute.separable import enlarge
from qsmflow.spaces.transforms import DisplacementField, Transform
from qsmflow.spaces.volume import Volume, apply_affine, lattice_around, voxel_centres

# How these were chosen is not recorded. benchmarks/atlas.py measures the labels that they give on a
# real brain.
FINEST_STEP = 1.5  # mm; the smallest voxel of any registration
_WHOLE_STEP, _WHOLE_ITERATIONS = 3.0, (40, 40, 20)  # mm; Greedy's iterations, coarsest first
_DEEP_ITERATIONS = (30, 25)  # the same around the nuclei
_DEEP_REACH = 12.0  # mm around the nuclei, over the outer half of which the second field fades
_SHADING_WIDTH = 10.0  # mm; what is smoother is coil sensitivity or left-over background
_CORE_BLUR = 6.0  # mm; keeps about a centimetre from the surface
# A correlation below which a contrast is taken to have the other sign.
_REVERSED_CORRELATION = -0.15
_SHAPE_WEIGHT = 0.5  # of the brain's outline, where the main map has 1


@dataclass(frozen=True, eq=False)
class Contrast:
    """An image of the scan, and the model's maps of which it is some weighted sum."""

    values: np.ndarray
    maps: Sequence[np.ndarray]
    weight: float = 1.0


class Start(NamedTuple):
    """A registration that is already known. Each transform is named by where it takes images."""

    to_template: Transform  # from the template's points to the scan's
    to_scan: Transform


@dataclass(frozen=True, eq=False)
class Fit:
    alignment: Alignment
    to_template: Transform
    to_scan: Transform
    overlap: float  # of the two brains within the field of view, by Dice's measure
    in_view: float  # the share of the template's brain that is in the field of view
    # Deep in the brain, for each contrast. That of a contrast with one map has the sign of its weight.
    correlations: np.ndarray


def _without_shading(weighted: np.ndarray, share: Volume) -> np.ndarray:
    """High-pass a map that is already multiplied by its mask's `share`, and scale it to unit RMS."""
    total, weight = (
        share.with_values(np.array([weighted, share.values]))
        .coarsened(5)
        .blurred(_SHADING_WIDTH)
        .values
    )
    detail = weighted - enlarge(total / np.maximum(weight, 1e-3), share.shape) * share.values
    size = np.sqrt(np.sum(detail**2, dtype=float) / share.values.sum(dtype=float))
    return detail / size if size > 1e-4 * np.abs(weighted).max() else np.zeros_like(detail)


def _pair_of(
    model: Model, brain: Volume, share: Volume, mask: np.ndarray, contrasts: Sequence[Contrast]
) -> Pair:
    def coarse(values: np.ndarray) -> np.ndarray:
        return brain.with_values(values).coarsened(FINEST_STEP).values

    images, maps = [coarse(brain.values)], [model.brain.values]
    models: list[tuple[int, ...]] = [(0,)]
    for contrast in contrasts:
        images.append(_without_shading(coarse(np.where(mask, contrast.values, 0)), share))
        models.append(tuple(range(len(maps), len(maps) + len(contrast.maps))))
        maps += [_without_shading(values, model.brain) for values in contrast.maps]
    return Pair(
        share.with_values(np.array(images)), model.brain.with_values(np.array(maps)), tuple(models)
    )


class _Resolution:
    """The aligned scan and the model on one lattice in the template's space."""

    def __init__(self, pair: Pair, share: Volume, start: Start, lattice: Volume) -> None:
        self.lattice, self.models = lattice, pair.models
        self.points = voxel_centres(lattice.shape, lattice.affine)
        step = lattice.spacing[0]
        in_scan = start.to_template(self.points)
        self.template = pair.template.coarsened(step / 1.5)
        self.scan = self._shaped(pair.scan.coarsened(step / 1.5).at(in_scan))
        self.in_view = self._shaped(share.contains(in_scan))
        self.valid = self._shaped(share.at(in_scan)) * self.in_view

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[:-1], *self.lattice.shape)

    def synthesise(self, before: Volume | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The displaced model in each of the scan's contrasts, and how well they correlate."""
        points = self.points if before is None else self.points + before.at(self.points)
        maps = self._shaped(self.template.at(points) * self.template.contains(points))
        core = (self.valid > 0.9) & (
            self.lattice.with_values(maps[0]).blurred(_CORE_BLUR).values > 0.95
        )
        images, correlations = np.zeros_like(self.scan), np.zeros(len(self.scan))
        images[0] = maps[0]
        for index, model in enumerate(self.models[1:] if core.any() else (), 1):
            own, values = maps[list(model)], self.scan[index][core].astype(float)
            gains = np.linalg.lstsq(own[:, core].T.astype(float), values, rcond=1e-6)[0]
            image = np.einsum("m,m...->...", gains, own)
            if explained := np.sqrt(np.sum(image[core] ** 2) / (np.sum(values**2) + 1e-12)):
                correlation = explained * (np.sign(gains[0]) if len(gains) == 1 else 1)
                # A faint negative correlation is a poor alignment, so the model keeps its sign.
                images[index] = image / (
                    explained if correlation < _REVERSED_CORRELATION else correlation
                )
                correlations[index] = correlation
        return images, correlations[1:]

    def deform(
        self,
        images: np.ndarray,
        weights: Sequence[float],
        iterations: Sequence[int],
        smoothing: str,
    ) -> Volume:
        # Beyond the field of view the scan agrees with the model, so that no edge pulls there.
        fixed = self.lattice.with_values(np.where(self.in_view, self.scan, images))
        either = self.lattice.with_values(np.maximum(fixed.values[0], images[0])).blurred(2).values
        used = [index for index, weight in enumerate(weights) if weight and images[index].any()]
        if not used:
            return fixed.with_values(np.zeros((3, *fixed.shape), np.float32))
        return deform(
            fixed.with_values(fixed.values[used]),
            images[used],
            [weights[index] for index in used],
            self.in_view & (either > 0.05),
            iterations,
            smoothing,
        )


def _lattice(points: np.ndarray, step: float, margin: float) -> Volume:
    shape, affine = lattice_around(points, step, margin)
    return Volume(np.broadcast_to(0, shape), affine)


def _tapered(displacement: Volume, width: float) -> Volume:
    """The displacement, brought smoothly to zero within `width` mm of its array's faces."""
    values = displacement.values
    for axis, (length, step) in enumerate(
        zip(displacement.shape, displacement.spacing, strict=True)
    ):
        depth = step * np.minimum(np.arange(length), np.arange(length)[::-1])
        fade = np.sin(np.pi / 2 * np.minimum(depth / width, 1)) ** 2
        values = values * fade.reshape(-1, *[1] * (2 - axis)).astype(np.float32)
    return displacement.with_values(values)


def _nearest_affine(start: Start, points: np.ndarray) -> Alignment:
    """The least-squares affine of a start, at points of the template."""
    in_scan = np.vstack([start.to_template(points), np.ones(points.shape[1])])
    rows = np.linalg.lstsq(in_scan.T, points.T, rcond=None)[0].T
    return Alignment(np.vstack([rows, [0, 0, 0, 1]]))


def _composed(second: Volume, first: Volume, both: Volume) -> Volume:
    """The displacement by `second`, within its grid, and then by `first`, on the grid of `both`."""
    points = voxel_centres(both.shape, both.affine)
    steps = np.zeros(points.shape, np.float32)
    within = second.contains(points)
    steps[:, within] = second.at(points[:, within])
    return both.with_values((steps + first.at(points + steps)).reshape(3, *both.shape))


def fit_model(
    model: Model,
    brain: Volume,
    mask: np.ndarray,
    contrasts: Sequence[Contrast],
    smoothing: str,
    given: Start | None = None,
) -> Fit:
    """`brain` is the scan's outline, and `mask` is where its contrasts are valid."""
    share = brain.with_values(mask).coarsened(FINEST_STEP)
    pair = _pair_of(model, brain, share, mask, contrasts)
    weights = [contrast.weight for contrast in contrasts]
    outline = apply_affine(model.brain.affine, np.argwhere(model.brain.values > 0.5).T)
    alignment = _nearest_affine(given, outline[:, ::31]) if given else align(pair)
    start = given or Start(alignment.inverse(), alignment)

    finest = max(model.brain.spacing.min(), min(brain.spacing.min(), 2.0), FINEST_STEP)
    whole = _Resolution(pair, share, start, _lattice(outline, max(_WHOLE_STEP, finest), 12))
    deep = _Resolution(pair, share, start, _lattice(model.depth, finest, _DEEP_REACH))
    images, _ = whole.synthesise()
    in_scan, in_model = whole.scan[0][whole.in_view], images[0][whole.in_view]
    overlap = 2 * np.minimum(in_scan, in_model).sum() / (in_scan.sum() + in_model.sum() + 1e-6)

    def around_nuclei(
        before: Volume | None, iterations: Sequence[int] = _DEEP_ITERATIONS
    ) -> Volume:
        found = deep.deform(deep.synthesise(before)[0], [0, *weights], iterations, smoothing)
        return _tapered(found, _DEEP_REACH / 2)

    if given:
        # A coarse pass stands in for the first field. Without it, a start 3 mm off lost 0.07 of Dice,
        # and a whole second pass set two like phantoms 19 ppb apart.
        first = around_nuclei(None, (_DEEP_ITERATIONS[0], 0))
        displacement = _composed(around_nuclei(first), first, deep.lattice)
    else:
        first = _tapered(
            whole.deform(images, [_SHAPE_WEIGHT, *weights], _WHOLE_ITERATIONS, smoothing), 6
        )
        both = _lattice(whole.points, max(2.0, finest), 0)
        displacement = _composed(around_nuclei(first), first, both)
    field = DisplacementField(displacement)
    return Fit(
        alignment,
        field.inverse().then(start.to_template),
        start.to_scan.then(field),
        float(overlap),
        float(in_model.sum() / images[0].sum()),
        deep.synthesise(displacement)[1],
    )
