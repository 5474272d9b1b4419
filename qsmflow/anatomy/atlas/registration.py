"""Diffeomorphic registration, by the library Greedy."""

import importlib.util
import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from qsmflow.errors import InputError, SolverError
from qsmflow.spaces.volume import Volume

# Sums that are split among threads round differently, and labels would then depend on their number.
_REPEATABLE = "-threads 1 -seed 1"
_QUIET_AND_EXACT = "-V 0 -wp 0"
_METRIC = "-m NCC 3x3x3"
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


def deform(
    fixed: Volume,
    moving: np.ndarray,
    weights: Sequence[float],
    where: np.ndarray,
    iterations: Sequence[int],
    smoothing: str,
) -> Volume:
    """The displacement u, in mm, that makes the stack moving(p + u) like fixed(p) in `where`.

    Both are on one grid of cubic voxels. `iterations` has a count for each halving of it,
    the coarsest first.
    """
    import picsl_greedy
    import SimpleITK

    def image(values: np.ndarray) -> Any:
        return SimpleITK.GetImageFromArray(np.ascontiguousarray(values, np.float32))

    images, words = {"where": image(where)}, [_REPEATABLE, _QUIET_AND_EXACT, _METRIC]
    for index, weight in enumerate(weights):
        images[f"fixed{index}"] = image(fixed.values[index])
        images[f"moving{index}"] = image(moving[index])
        words.append(f"-w {weight:.6f} -i fixed{index} moving{index}")
    strides = [_STRIDE] * (len(iterations) - 1) + [_LAST_STRIDE]
    words += ["-n", "x".join(map(str, iterations)), "-e", "x".join(map(str, strides))]
    words.append(f"-s {smoothing} -gm where -o warp")
    greedy = picsl_greedy.GreedyFloat3D()
    try:
        greedy.execute(" ".join(words), out=io.StringIO(), err=io.StringIO(), warp=None, **images)
    except RuntimeError as error:
        raise SolverError(
            f"Registration to the atlas failed: {error}. Check the brain mask and the template."
        ) from error
    # With unit voxels the vectors count indices, the last axis first. An image with nothing in it
    # has no direction to move in, and gives NaN.
    steps = np.nan_to_num(SimpleITK.GetArrayFromImage(greedy["warp"])[..., ::-1])
    return fixed.with_values(
        np.einsum("wa,...a->w...", fixed.affine[:3, :3], steps).astype(np.float32)
    )
