"""What a user can say about a k-space file that the file does not."""

from dataclasses import dataclass
from typing import Literal

from qsmflow.parameters import Parameters, setting


@dataclass(frozen=True, kw_only=True)
class KSpaceSettings(Parameters):
    data_name: str | None = setting(None, "name of the samples' array", when_unset="found")
    trajectory_name: str | None = setting(
        None, "name of the trajectory's array", when_unset="found"
    )
    axes: tuple[Literal["sample", "coil", "echo", "slice", "x", "y", "z"], ...] | None = setting(
        None, "what each axis of the samples is, leaving out those of length 1", when_unset="found"
    )
    trajectory_units: Literal["cycles-per-pixel", "radians", "cycles-per-fov"] | None = setting(
        None, "whether the trajectory spans +-0.5, +-pi or +-N/2", when_unset="from its range"
    )
    matrix: tuple[int, ...] | None = setting(
        None,
        "size of the image",
        unit="pixels",
        at_least=2,
        at_most=4096,
        when_unset="from the readout",
    )
    voxel_size: tuple[float, float, float] | None = setting(
        None, "size of a voxel", unit="mm", above=0, when_unset="from an ISMRMRD header, else 1"
    )
