"""Valkonen's pictures of tensor fields: directions above, errors below."""

import io
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from qsmflow.dti import direction_colours, error_colours


def comparison_picture(fields: Mapping[str, np.ndarray]) -> bytes:
    """A PNG of slices (entries, y, x) by title. The first is the truth."""
    truth = next(iter(fields.values()))
    figure = Figure((2.4 * len(fields), 5), layout="constrained")
    for column, (title, tensors) in zip(
        figure.subplots(2, len(fields), squeeze=False).T, fields.items(), strict=True
    ):
        column[0].set_title(title, fontsize=9, parse_math=False)
        for axes, colours in zip(
            column, (direction_colours(tensors), error_colours(tensors, truth)), strict=True
        ):
            axes.imshow(np.clip(colours, 0, 1), origin="lower", interpolation="nearest")
            axes.set_axis_off()
    figure.savefig(picture := io.BytesIO(), format="png", dpi=90)
    return picture.getvalue()
