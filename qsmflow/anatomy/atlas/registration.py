"""Affine and diffeomorphic registration, by the library Greedy."""

import importlib.util
import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from qsmflow.errors import InputError, SolverError
from qsmflow.spaces.transforms import Affine
from qsmflow.spaces.volume import Volume

# Sums that are split among threads round differently, and labels would then depend on their number.
_REPEATABLE = "-threads 1 -seed 1"
_QUIET_AND_EXACT = "-V 0 -wp 0"
# Local correlations. The second leaves all that is outside the mask out of its windows too.
_METRIC, MASKED_METRIC = "-m NCC 3x3x3", "-m WNCC 2x2x2"
# Greedy's smoothing of each step and of the field. A stiff field does not follow χ's streaks and
# noise. On a diffusion scan with large ventricles it left the caudate's label in fluid, so those
# get the supple one. The origin of the numbers here is not recorded.
STIFF, SUPPLE = "2.5vox 1vox", "2vox 0.6vox"
_STRIDE, _LAST_STRIDE = 0.5, 0.3  # voxels; the field ends within a stride of its optimum


def require_greedy() -> None:
    if not all(importlib.util.find_spec(name) for name in ("picsl_greedy", "SimpleITK")):
        raise InputError(
            "Registration to an atlas needs picsl-greedy, which is not installed. "
            "Run `pip install '.[atlas]'` in qsmflow's folder, or `pip install picsl-greedy`."
        )


def _greedy(command: str, **images: np.ndarray) -> Any:
    """What the command writes as `result`. The images get unit voxels."""
    import picsl_greedy
    import SimpleITK

    inputs = {
        name: SimpleITK.GetImageFromArray(np.ascontiguousarray(values, np.float32))
        for name, values in images.items()
    }
    greedy, line = picsl_greedy.GreedyFloat3D(), f"{_REPEATABLE} {_QUIET_AND_EXACT} {command}"
    try:
        greedy.execute(
            f"{line} -o result", out=io.StringIO(), err=io.StringIO(), result=None, **inputs
        )
    except RuntimeError as error:
        raise SolverError(
            f"Registration to the atlas failed: {error}. Check the brain mask and the template."
        ) from error
    return greedy["result"]


def refine_affine(fixed: Volume, moving: np.ndarray, where: np.ndarray, iterations: int) -> Affine:
    """The affine A near the identity that makes moving(A p) like fixed(p) in `where`, on one grid."""
    command = f"-a -dof 12 -ia-identity {MASKED_METRIC} -i fixed moving -gm where -n {iterations}"
    matrix = _greedy(command, fixed=fixed.values, moving=moving, where=where)
    # Greedy's coordinates count indices, the last axis first, with the first two negated.
    to_world = fixed.affine[:, [2, 1, 0, 3]] * [-1, -1, 1, 1]
    return Affine(to_world @ matrix @ np.linalg.inv(to_world))


def deform(
    fixed: Volume,
    moving: np.ndarray,
    weights: Sequence[float],
    where: np.ndarray,
    iterations: Sequence[int],
    smoothing: str,
    metric: str = _METRIC,
) -> Volume:
    """The displacement u, in mm, that makes the stack moving(p + u) like fixed(p) in `where`.

    Both are on one grid of cubic voxels. `iterations` has a count for each halving of it,
    the coarsest first.
    """
    import SimpleITK

    images, words = {"where": where}, [metric]
    for index, weight in enumerate(weights):
        images[f"fixed{index}"], images[f"moving{index}"] = fixed.values[index], moving[index]
        words.append(f"-w {weight:.6f} -i fixed{index} moving{index}")
    strides = [_STRIDE] * (len(iterations) - 1) + [_LAST_STRIDE]
    words += ["-n", "x".join(map(str, iterations)), "-e", "x".join(map(str, strides))]
    warp = _greedy(" ".join([*words, f"-s {smoothing} -gm where"]), **images)
    # With unit voxels the vectors count indices, the last axis first. An image with nothing in it
    # has no direction to move in, and gives NaN.
    steps = np.nan_to_num(SimpleITK.GetArrayFromImage(warp)[..., ::-1])
    return fixed.with_values(
        np.einsum("wa,...a->w...", fixed.affine[:3, :3], steps).astype(np.float32)
    )
