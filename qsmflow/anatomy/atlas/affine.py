"""The affine alignment of a scan with a template, by Gauss-Newton steps from many starts.

Each of the scan's images is fitted by a weighted sum of the template's, so neither its scale nor
its sign need be known. A prior on the stretch keeps a slab from being pulled over the whole brain.

With Greedy's affine mode in its place, a thin slab, a reversed χ and a turned head are misjudged.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from qsmflow.spaces.transforms import Affine
from qsmflow.spaces.volume import Volume, apply_affine, lattice_around, voxel_centres

# How these were chosen is not recorded. test_labelling.py checks the result on a warped phantom, a
# turned head and a real brain.

# The starts: tilts in degrees about x, y and z, each either way.
_TILTS = ((30, 0, 0), (0, 30, 0), (0, 0, 30))
# Further starts, in degrees: the turns that a wrong header gives a head.
_TURNS = ((180, 0, 0), (0, 180, 0), (0, 0, 180), (90, 0, 0), (-90, 0, 0), (0, 0, 90), (0, 0, -90))
_SLAB_SHIFTS = (-30, -15, 15, 30)  # mm; the starts across a slab
_MAGNIFICATIONS = (0.7, 2.0)  # from a large head and a child's template, to a newborn
_TURN_PENALTY = 0.1  # in log variance; what a turned alignment must gain over an upright one
_VARIANCE_FLOOR = 1e-4  # of an image's mean square, so that no perfect fit outweighs the rest
_MAX_UPRIGHT_ANGLE = 60.0  # degrees; beyond it the header is warned of


@dataclass(frozen=True, eq=False)
class Pair:
    """Stacks of images of a scan and of a template. The first of each is the brain's shape."""

    scan: Volume
    template: Volume
    models: tuple[tuple[int, ...], ...]  # for each of the scan's images, those that explain it


@dataclass(frozen=True, eq=False)
class Alignment(Affine):
    """From the scan's world to the template's."""

    cost: float = np.nan

    @property
    def is_upright(self) -> bool:
        return self.angle < _MAX_UPRIGHT_ANGLE


class _Level:
    """Both stacks blurred by `sigma` mm, and the scan's sampled every `step` mm near its brain."""

    def __init__(self, pair: Pair, sigma: float, step: float, stiffness: float) -> None:
        self.models, self.stiffness = pair.models, stiffness
        scan, template = (
            stack.coarsened(0.8 * sigma).blurred(sigma) for stack in (pair.scan, pair.template)
        )
        brain = scan.with_values(scan.values[0])
        inside = apply_affine(scan.affine, np.argwhere(brain.values > 0.02 * brain.values.max()).T)
        extent = np.ptp(inside, axis=1).max()
        step = np.clip(step, extent / 40, extent / 10 + 1)
        points = voxel_centres(*lattice_around(inside, step, step))
        near = brain.blurred(sigma).at(points) > 0.02 * brain.values.max()
        self.points = points[:, scan.contains(points) & near]
        self.values = scan.at(self.points).astype(float)
        padded = np.pad(template.values, [(0, 0)] + [(1, 1)] * 3)
        self.affine = template.affine.copy()
        self.affine[:3, 3] -= self.affine[:3, :3].sum(1)
        slopes = np.einsum(
            "aw,a...->w...", np.linalg.inv(self.affine[:3, :3]), np.gradient(padded, axis=(1, 2, 3))
        )
        # Values and slopes lie side by side, so that one gather interpolates them all.
        self.table = np.moveaxis(np.concatenate([padded[None], slopes]), (0, 1), (-1, -2)).copy()

    def _template_at(self, points: np.ndarray) -> np.ndarray:
        """The template's values and three slopes, as (points, images, 4)."""
        last = np.array(self.table.shape[:3])[:, None] - 1.001
        position = np.clip(apply_affine(np.linalg.inv(self.affine), points), 0, last)
        low = position.astype(int)
        shares = np.array([1 - (position - low), position - low])
        result = np.zeros((points.shape[1], *self.table.shape[3:]))
        for i, j, k in np.ndindex(2, 2, 2):
            weight = shares[i, 0] * shares[j, 1] * shares[k, 2]
            result += weight[:, None, None] * self.table[low[0] + i, low[1] + j, low[2] + k]
        return result

    def _linearised(self, matrix: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """The cost, and normal equations for a change of 3 × 4 about the centre that is returned."""
        points = apply_affine(matrix, self.points)
        centre = points.mean(1)
        offsets = np.vstack([points - centre[:, None], np.ones(points.shape[1])])
        sampled = self._template_at(points)
        cost, normal, descent = 0.0, np.zeros((12, 12)), np.zeros(12)
        for index, (values, model) in enumerate(zip(self.values, self.models, strict=True)):
            images = sampled[:, list(model)]
            gains = np.linalg.lstsq(images[..., 0], values, rcond=1e-6)[0] if index else np.ones(1)
            fitted = np.einsum("nic,i->cn", images, gains)
            residual = values - fitted[0]
            # The likelihood of noise of unknown variance weighs each image by how well it fits.
            variance = np.mean(residual**2) + _VARIANCE_FLOOR * np.mean(values**2) + 1e-12
            jacobian = (fitted[1:, None] * offsets).reshape(12, -1)
            cost += np.log(variance)
            normal += np.einsum("in,jn->ij", jacobian, jacobian) / (variance * len(values))
            descent += np.einsum("in,n->i", jacobian, residual) / (variance * len(values))
        strain, slopes = _strain(matrix)
        cost += self.stiffness * strain @ strain
        normal += self.stiffness * slopes.T @ slopes
        return cost, normal, descent - self.stiffness * slopes.T @ strain, centre

    def refine(self, matrix: np.ndarray, steps: int) -> Alignment:
        cost, normal, descent, centre = self._linearised(matrix)
        length = 1.5  # residuals are large, which makes Gauss-Newton steps too short
        for _ in range(steps):
            damped = normal + np.diag(1e-3 * np.diag(normal) + 1e-9)
            change = np.zeros((4, 4))
            change[:3] = length * np.linalg.solve(damped, descent).reshape(3, 4)
            change /= max(1, np.abs(change[:3, :3]).max() / 0.2, np.abs(change[:3, 3]).max() / 15)
            change[:3, 3] -= change[:3, :3] @ centre
            trial = scipy.linalg.expm(change) @ matrix
            state = self._linearised(trial)
            if state[0] < cost:
                matrix, gain, (cost, normal, descent, centre) = trial, cost - state[0], state
                if gain < 1e-4:
                    break
            else:
                length /= 3
        return Alignment(matrix, cost)


def _strain(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logarithmic strain, with its isotropic part weighted down, and its Jacobian."""
    axes, stretches, _ = np.linalg.svd(matrix[:3, :3])
    identity = np.eye(3).ravel()
    weight = np.eye(9) - 0.8 * np.outer(identity, identity) / 3
    units = np.eye(12).reshape(12, 3, 4)[:, :, :3]
    symmetric = (units + units.swapaxes(1, 2)).reshape(12, 9).T / 2
    return weight @ (axes * np.log(stretches) @ axes.T).ravel(), weight @ symmetric


def _moments(stack: Volume) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The brain's centre, and its spreads in rising order along the axes in the columns."""
    weights = stack.values[0]
    points = apply_affine(stack.affine, np.argwhere(weights > 0).T)
    weights = weights[weights > 0] / weights.sum()
    centre = (points * weights).sum(1)
    points -= centre[:, None]
    variances, axes = np.linalg.eigh(np.einsum("in,jn,n->ij", points, points, weights))
    return centre, np.sqrt(np.maximum(variances, 1)), axes


def _starts(pair: Pair) -> list[np.ndarray]:
    centre, spreads, axes = _moments(pair.scan)
    goal, goal_spreads, _ = _moments(pair.template)
    scale = np.clip(goal_spreads[-1] / spreads[-1], *_MAGNIFICATIONS)

    def start(degrees: np.ndarray, shift: float = 0.0) -> np.ndarray:
        turn = np.cross(np.eye(3), np.radians(degrees))
        matrix = np.eye(4)
        matrix[:3, :3] = scale * scipy.linalg.expm(turn)
        matrix[:3, 3] = goal - matrix[:3, :3] @ (centre + shift * axes[:, 0])
        return matrix

    straight, tilts = np.zeros(3), np.array(_TILTS)
    starts = [start(degrees) for degrees in (straight, *tilts, *-tilts, *np.array(_TURNS))]
    if scale * spreads[0] < 0.85 * goal_spreads[0]:
        starts += [start(straight, shift) for shift in _SLAB_SHIFTS]
    return starts


def align(pair: Pair) -> Alignment:
    """The best upright alignment, unless a turned one is clearly better."""
    rough = _Level(pair, sigma=6, step=13, stiffness=30)
    candidates = sorted((rough.refine(start, 10) for start in _starts(pair)), key=lambda a: a.cost)
    upright, turned = ([a for a in candidates if a.is_upright == kind] for kind in (True, False))
    fine = _Level(pair, sigma=3, step=7, stiffness=5)
    finalists = [fine.refine(a.matrix, 12) for a in upright[:2] + turned[:1]]
    return min(finalists, key=lambda a: a.cost + _TURN_PENALTY * (not a.is_upright))
