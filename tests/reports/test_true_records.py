"""What an output says of itself is true."""

import numpy as np
import pytest

from qsmflow import qsm
from qsmflow.findings import as_entries, collecting
from qsmflow.findings.table.masks import NOT_A_BRAIN
from qsmflow.interfaces import InvertField
from qsmflow.qsm.inversion import texture
from qsmflow.qsm.inversion.admm import solver
from qsmflow.reports import quality
from qsmflow.reports.methods import describe
from qsmflow.variational.l_curve import l_curve_corner
from tests import scans

SUMMARY = {
    "VoxelSize": [3, 3, 3], "SoftwareVersion": "1", "NipypeVersion": "1",
    "MagneticFieldStrength": 3, "SourceEchoTimes": [0.01],
}  # fmt: skip


def inversion_record(folder, **settings):
    head = scans.small_head()
    field = scans.save(folder / "field.nii", qsm.dipole_field(head.chi, head.geometry).astype("f4"))
    mask = scans.save(folder / "mask.nii", head.brain)
    stage = InvertField(
        field=str(field), mask=str(mask), units="ppm", echo_times=[0.01], field_strength=3,
        max_iterations=2, in_app=True, **settings,
    )  # fmt: skip
    return stage.run(cwd=folder).outputs.record


@pytest.mark.finding("not-converged")
def test_a_mask_that_is_no_brain_hides_no_failure_to_converge(tmp_path):
    doubt = NOT_A_BRAIN.message(origin="given", faults="it is hollow", remedy="given")
    records = {
        "Mask": as_entries([doubt]),
        "Inversion": inversion_record(tmp_path, method="tv"),
        "Own": {"Converged": False, "Iterations": 7},
    }
    found = quality.warnings_from({"is_brain": 0, "chi_sd": 1.0}, records)
    assert [warning.code for warning in found] == ["not-a-brain", *["not-converged"] * 2]
    assert "Raise --inversion-max-iterations" in found[1] and "Own" in found[2]


@pytest.mark.finding("l-curve-no-corner", "l-curve-at-limit")
def test_an_l_curve_with_no_corner_in_its_range():
    with collecting() as found:
        assert l_curve_corner(lambda a: (a / (1 + a), 1 / (1 + a)), 1.0) is None
        assert l_curve_corner(lambda a: (1 + a / 100, 1 + 100 / a), 1.0) > 10
    assert [warning.code for warning in found.warnings] == ["l-curve-no-corner", "l-curve-at-limit"]


@pytest.mark.parametrize("method", ["tv", "tv-texture"])
@pytest.mark.parametrize("has_corner", [True, False])
def test_the_methods_claim_the_l_curve_only_if_it_chose_alpha(
    tmp_path, monkeypatch, method, has_corner
):
    def costs(ratio):
        return (1 + ratio, 1 + 1 / ratio) if has_corner else (ratio / (1 + ratio), 1 / (1 + ratio))

    monkeypatch.setattr(
        solver, "l_curve_corner", lambda _, guess: l_curve_corner(lambda a: costs(a / guess), guess)
    )
    record = inversion_record(tmp_path, method=method, l_curve=True)
    text = describe(SUMMARY | {"Processing": {"Inversion": record}}, "qsm")[0]
    assert record["Parameters"]["l_curve"] == ("l curve" in text) == has_corner
    assert ("l-curve-no-corner" in record["WarningCodes"]) == ("no corner" in text) != has_corner


def test_the_residual_is_that_of_the_written_map(monkeypatch):
    """Without its last two terms the map is another, and the residual differs by their field."""
    echoes = scans.echoes_of(scans.small_signal())
    total = qsm.map_field(echoes, scans.small_head().brain).field
    local = total.replaced_by(qsm.remove_background(total))
    whole = qsm.invert(local, edge_fraction=0.3)
    for gain in ("_SPOT_GAIN", "_GUIDANCE"):
        monkeypatch.setattr(texture, gain, 0.0)
    plain = qsm.invert(local, edge_fraction=0.3)
    field = qsm.dipole_field(whole.values - plain.values, local.geometry)
    assert scans.difference(plain.residual - whole.residual, field, local.mask) < 0.05


def test_what_cannot_be_measured_is_left_out():
    everywhere, spacing = np.ones((12, 12, 12), bool), (2, 2, 2)
    assert "cut_fraction" not in quality.mask_figures(1.0 * everywhere, everywhere, spacing)
    assert "tail_ratio" not in quality.sign_figures(0.0 * everywhere, everywhere, None, spacing)
