"""Try a diffusion series' sources of its field in turn, and say what is wrong with each that fails."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from qsmflow.dti.distortion.field_map import fit_field_map
from qsmflow.dti.distortion.opposite import fit_pair
from qsmflow.dti.distortion.unwarping import (
    MOST_AVERAGED,
    EncodedImage,
    Fit,
    Unwarping,
    Verdict,
    least_weighted,
    realigned_mean,
)
from qsmflow.errors import InputError, QsmflowError, naming_file
from qsmflow.findings import collecting, report
from qsmflow.findings.table import distortion as found
from qsmflow.io.bids.sidecars import read_metadata
from qsmflow.io.dwi.encoding import Encoding
from qsmflow.io.dwi.field_maps import (
    MeasuredField,
    read_field_map,
    read_total_field,
    read_unweighted,
)
from qsmflow.io.dwi.field_sources import claims_to_be_reversed, why_not_opposite
from qsmflow.io.files.nifti import open_image
from qsmflow.spaces.resampling import resample_mask
from qsmflow.spaces.transforms import IDENTITY
from qsmflow.spaces.volume import Volume
from qsmflow.stages.dti.motion import moving_brain
from qsmflow.stages.dti.tensors import open_series
from qsmflow.stages.inputs import StageInputs


@dataclass(frozen=True, eq=False)
class FoundField:
    """A usable correction, the `kind` and `path` of its source, and the field if it is known in Hz."""

    kind: str
    path: Path
    unwarping: Unwarping
    distance: float
    hertz: np.ndarray | None


def _report_refusal(fit: Fit, path: Path) -> None:
    elsewhere = {
        Verdict.OTHER_HEAD: "it does not show the same brain in about the same place",
        Verdict.MOVED: f"the head lies {fit.distance:.0f} mm from its place in the scan",
    }
    others = {
        Verdict.SAME_POLARITY: found.FIELD_SAME_POLARITY,
        Verdict.WRONG_SIGN: found.FIELD_MAP_SIGN,
        Verdict.NO_BETTER: found.FIELD_MAP_NO_BETTER,
    }
    if fit.verdict in elsewhere:
        report(found.FIELD_SOURCE_ELSEWHERE, path=path, reason=elsewhere[fit.verdict])
    else:
        report(others[fit.verdict], path=path)


class FieldSearch:
    """One series, with the inputs of the distortion stage."""

    def __init__(self, inputs: StageInputs) -> None:
        scan, settings = open_series(inputs)
        self._inputs, self._image, self.grid = inputs, scan.image, scan.image.grid
        self._root = Path(inputs["dataset"]) if inputs["dataset"] else None
        # Images that no sidecar calls opposite. Their failure matters only if no other one is.
        self._passed_over: list[tuple[Fit, Path]] = []
        with collecting():  # a later stage reports what reading the series finds
            self._signal, self._gradients = scan.read(settings)
            self.brain = moving_brain(inputs, scan, self._signal, self._gradients)

    @cached_property
    def _encoding(self) -> Encoding:
        metadata = read_metadata(self._image.path, self._root)
        return Encoding.of(self._image, metadata, self._inputs["phase_encoding"] or "")

    @cached_property
    def unweighted(self) -> np.ndarray:
        """The least weighted image, in the frame that the motion correction brings the series to."""
        affine, axis = self.grid.array_affine, self._encoding.axis
        return least_weighted(self._signal, self._gradients, self.brain, affine, axis)

    def _on_scan(self, values: np.ndarray, axis: int) -> EncodedImage:
        return EncodedImage(values, self.grid.array_affine, axis)

    def _from_opposite(self, path: Path) -> FoundField | None:
        own, image = self._encoding, open_image(path, allow_complex=True)
        other = Encoding.of(image, read_metadata(path, self._root))
        if reason := why_not_opposite(other, own):
            raise InputError(f"{path} {reason}")
        # On a real pair, b = 300 against b = 0 misses half the shift, or invents one.
        if not self._gradients.is_b0.any():
            raise InputError(f"{path} cannot be compared with a scan that has no b = 0 volume.")
        along = (other if own.axis is None else own).direction
        own_axis, other_axis = (
            int(abs(along @ g.directions).argmax()) for g in (self.grid, image.grid)
        )
        volumes, grid = read_unweighted(image, self._root)[:MOST_AVERAGED], image.grid
        brain = resample_mask(Volume(self.brain, self.grid.array_affine), IDENTITY, grid.lattice)
        if not brain.any() or min(grid.shape) < 2:
            raise InputError(f"{path} does not cover the scan's brain.")
        mean = realigned_mean(volumes, brain, grid.array_affine)
        partner = EncodedImage(mean, grid.array_affine, other_axis)
        fit = fit_pair(
            self._on_scan(self.unweighted, own_axis), partner, self.brain, other.ratio_to(own)
        )
        is_opposite = other.is_opposite_to(own)
        if not fit.is_usable:
            # A run that was tried only because no polarity is stated has made no promise.
            is_claimed = claims_to_be_reversed(path, self._image.path)
            if is_opposite or not (link := self._inputs["source_link"]):
                _report_refusal(fit, path)
            elif is_claimed or (link != "session" and fit.verdict is not Verdict.SAME_POLARITY):
                self._passed_over.append((fit, path))
            return None
        hertz = None
        if fit.verdict is Verdict.REMAINDER:
            report(found.DISTORTION_REMAINDER, path=path)
        elif is_opposite and own.mm_per_hertz and other.mm_per_hertz:
            hertz = fit.unwarping.shift.values / np.float32(own.mm_per_hertz)
        else:
            report(found.FIELD_NOT_IN_HERTZ)
        return FoundField("opposite", path, fit.unwarping, fit.distance, hertz)

    def _from_field(self, kind: str, read: Callable[[], MeasuredField]) -> FoundField | None:
        with collecting():  # what would matter to χ is below a shift's precision
            field = read()
        if (own := self._encoding).axis is None:
            raise InputError(
                f"{field.path} needs the PhaseEncodingDirection of {self._image.path}. Add it to "
                "that sidecar."
            )
        with naming_file(field.path):
            scan = self._on_scan(np.nan_to_num(self.unweighted), own.axis)
            fit, hertz = fit_field_map(
                scan, self.brain, field.hertz, field.known, field.magnitude, own.mm_per_hertz
            )
        if not fit.is_usable:
            _report_refusal(fit, field.path)
            return None
        if not own.mm_per_hertz:
            report(found.FIELD_SCALE_FITTED, path=field.path)
        return FoundField(kind, field.path, fit.unwarping, fit.distance, hertz)

    def first_usable(self) -> FoundField | None:
        """From an opposite image, or else a field map, or else gradient echoes."""
        field = self._search()
        if not field or field.kind != "opposite":
            for fit, path in self._passed_over:
                _report_refusal(fit, path)
        return field

    def _search(self) -> FoundField | None:
        inputs, root = self._inputs, self._root
        attempts = [partial(self._from_opposite, Path(path)) for path in inputs["opposite"] or ()]
        if paths := inputs["field_map"]:
            attempts.append(
                partial(self._from_field, "field map", partial(read_field_map, paths, root))
            )
        if paths := inputs["gradient_echoes"]:
            read = partial(read_total_field, paths, root, inputs["phase_sign"] or 1)
            attempts.append(partial(self._from_field, "gradient echoes", read))
        for attempt in attempts:
            try:
                if field := attempt():
                    shims = [
                        read_metadata(p, root).values.get("ShimSetting")
                        for p in (field.path, self._image.path)
                    ]
                    if all(shims) and shims[0] != shims[1]:
                        report(found.FIELD_OTHER_SHIM, path=field.path)
                    return field
            except QsmflowError as error:
                report(found.FIELD_SOURCE_UNUSABLE, cause=error)
        return None
