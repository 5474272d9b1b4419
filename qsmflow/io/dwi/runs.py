"""Several runs of one session: which of their volumes one fit uses, and what keeps two apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from qsmflow.dti.merging import joined
from qsmflow.io.bids.names import BidsName
from qsmflow.io.bids.sidecars import Metadata, read_metadata
from qsmflow.io.dwi.encoding import Encoding
from qsmflow.io.dwi.provenance import is_preprocessed
from qsmflow.io.dwi.series import DwiScan

# s. With a T2 of 70 ms, this changes tissue against fluid by about 1%, which no gain can undo.
_SAME_ECHO_TIME = 0.001
# By judgement: the cosine of 16°, and a share of the shift. Beyond them, two distortions differ.
_PARALLEL, _SAME_REACH = 0.96, 0.1


@dataclass(frozen=True, eq=False)
class DwiRun:
    """A series, and the dataset within which it inherits its sidecars."""

    scan: DwiScan
    root: Path | None

    @property
    def path(self) -> Path:
        return self.scan.image.path

    @cached_property
    def metadata(self) -> Metadata:
        return read_metadata(self.path, self.root)

    @cached_property
    def echo_time(self) -> float | None:
        return next(iter(self.metadata.numbers("EchoTime")), None)

    @cached_property
    def encoding(self) -> Encoding:
        return Encoding.of(self.scan.image, self.metadata)

    def shares_echo_time(self, other: DwiRun) -> bool:
        """As far as the sidecars tell."""
        own, theirs = self.echo_time, other.echo_time
        return not own or not theirs or abs(own - theirs) <= _SAME_ECHO_TIME

    def shares_distortion(self, other: DwiRun) -> bool:
        """As far as the sidecars tell, or without their polarities, the names."""
        if is_preprocessed(self.path) and is_preprocessed(other.path):
            return True
        own, theirs = self.encoding, other.encoding
        has_axes = None not in (own.axis, theirs.axis)
        if has_axes and abs(own.direction @ theirs.direction) < _PARALLEL:
            return False
        if (is_opposite := own.is_opposite_to(theirs)) is None:
            is_opposite = len({BidsName.of(r.path).entities.get("dir") for r in (self, other)}) > 1
        return not is_opposite and abs(own.ratio_to(theirs) - 1) <= _SAME_REACH


def volumes_to_merge(runs: Sequence[DwiRun], max_b: float) -> list[np.ndarray]:
    """Which volumes of each run the one fit uses; none of a run that has under six directions left."""
    tables = [run.scan.gradients for run in runs]
    used = joined(tables).used_for_tensor(max_b)
    parts = np.split(used, np.cumsum([len(table) for table in tables])[:-1])
    return [
        part & (table[part].distinct_directions >= 6)
        for part, table in zip(parts, tables, strict=True)
    ]
