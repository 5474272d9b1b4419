import shutil

import nibabel as nib
import numpy as np
import pytest
import qsm_forward
from nipype import Node, Workflow

import qsmflow
from qsmflow.interfaces import InvertField, SingleStepTgv
from qsmflow.qsm.inversion import METHODS
from qsmflow.simulate import head as phantom
from qsmflow.workflows import init_qsm_wf
from tests import scans
from tests.scans import assert_refused, run_app, succeeded, write_gre


def test_the_default_run_recovers_the_truth(clean_run):
    head, chi = scans.small_head(), clean_run.image()
    assert scans.difference(chi, head.chi, head.brain) < 0.3
    assert scans.pallidum_contrast(chi) == pytest.approx(0.18, rel=0.05)
    assert chi[clean_run.image("desc-qsm_mask") > 0].mean() == pytest.approx(0, abs=1e-6)
    assert np.median(clean_run.image("R2starmap")[head.labels == phantom.WHITE]) == pytest.approx(
        21, rel=0.02
    )
    assert np.median(clean_run.image("T2starmap")[head.labels == phantom.WHITE]) == pytest.approx(
        1 / 21, rel=0.02
    )
    assert "warning" not in clean_run.log


def test_the_sidecar_says_what_ran(clean_run):
    sidecar = clean_run.sidecar()
    assert (sidecar["Units"], sidecar["SoftwareVersion"], sidecar["Converged"]) == (
        "ppm",
        qsmflow.__version__,
        True,
    )
    assert "bids:raw:sub-01/anat/sub-01_echo-2_part-phase_MEGRE.nii.gz" in sidecar["Sources"]
    inversion = sidecar["Processing"]["Inversion"]
    assert (
        inversion["Parameters"].keys() == METHODS[inversion["Method"]].parameters.settings().keys()
    )
    assert inversion["Parameters"]["alpha"] > 0


def test_a_solver_that_stops_early_says_so(tmp_path):
    write_gre(tmp_path / "bids")
    result = succeeded(
        run_app(tmp_path, "--inversion-max-iterations", 2, "--inversion-alpha", 1e-3)
    )
    assert result.log.count("did not converge") == 1
    assert "did not converge in 2 iterations (relative change" in result.log
    assert "). Raise --inversion-max-iterations." in result.log
    assert result.sidecar()["Converged"] is False
    assert result.sidecar()["Processing"]["Inversion"]["Parameters"]["alpha"] == 1e-3


def test_an_interface_and_a_verb_name_their_own_limit(tmp_path, caplog):
    from qsmflow.interfaces import InvertField

    head = scans.small_head()
    field = scans.save(tmp_path / "field.nii", (head.chi * head.brain).astype("f4"))
    mask = scans.save(tmp_path / "mask.nii", head.brain)
    flags = ["--mask", mask, "--method", "tgv", "--field-strength", 3, "--max-iterations", 3]
    log = succeeded(scans.run_tool("invert", field, tmp_path / "chi.nii", *flags)).log
    assert "tgv did not converge in 3 iterations. Raise --max-iterations." in log
    InvertField(field=field, mask=mask, max_iterations=2).run(cwd=tmp_path)
    assert caplog.text.count("did not converge") == 1 and "Raise `max_iterations`" in caplog.text


def test_derivatives_pass_the_validator_and_fields_are_in_hertz(tmp_path):
    write_gre(tmp_path / "bids", stem="sub-01_ses-a_acq-x_rec-y_run-1")
    result = succeeded(run_app(tmp_path, "--save-intermediate"))
    assert scans.validator_errors(result.out) == []
    true = phantom.total_field(scans.small_head()) * 127.73
    assert scans.difference(result.image("desc-total_fieldmap"), true, result.image() != 0) < 0.05
    assert 0.3 < result.image("desc-local_fieldmap")[result.image() != 0].std() < 2


def test_a_rerun_resumes_and_keeps_nothing_stale(tmp_path, clean_run):
    anat = write_gre(tmp_path / "bids")
    work = tmp_path / "scratch"

    def rerun_stages(*flags):
        before = {path: path.stat().st_mtime_ns for path in work.rglob("*.nii")}
        succeeded(run_app(tmp_path, "-w", work, *flags))
        return {p.parent.name for p in work.rglob("*.nii") if before.get(p) != p.stat().st_mtime_ns}

    assert "unwrap" in rerun_stages("--save-intermediate")
    clean_map = clean_run.path().read_bytes()
    (tmp_path / "out/sub-01/anat/sub-01_Chimap.nii.gz").unlink()
    assert rerun_stages("--nprocs", 1) == set()
    assert (tmp_path / "out/sub-01/anat/sub-01_Chimap.nii.gz").read_bytes() == clean_map
    assert not list(tmp_path.glob("out/sub-01/fmap/*"))
    assert rerun_stages("--inversion-alpha", 1e-3) == {"invert"}
    next(work.rglob("local_field.nii")).unlink()
    assert rerun_stages() == {"background", "invert"}
    for path in anat.glob("*.json"):
        scans.edit_json(path, MagneticFieldStrength=1.5)
    assert rerun_stages() == {"masks", "unwrap", "background", "invert"}
    write_gre(tmp_path / "bids", scans.small_signal().conj())
    assert rerun_stages() == {"masks", "unwrap", "background", "invert"}
    inverted = nib.load(tmp_path / "out/sub-01/anat/sub-01_Chimap.nii.gz").get_fdata()
    # The files that `read` writes have the same names and sizes, whatever its settings.
    assert rerun_stages("--phase-sign", -1) == {"masks", "unwrap", "background", "invert"}
    restored = nib.load(tmp_path / "out/sub-01/anat/sub-01_Chimap.nii.gz").get_fdata()
    assert np.corrcoef(inverted.ravel(), restored.ravel())[0, 1] < -0.99


def test_the_work_folder_keeps_eight_volumes_whatever_the_echoes(clean_run):
    kept = sum(path.stat().st_size - 352 for path in (clean_run.out / "work").rglob("*.nii"))
    assert kept == 8 * 4 * scans.small_head().brain.size


def test_referencing(tmp_path, clean_run):
    write_gre(tmp_path / "bids")
    head, fine = scans.small_head(), phantom.make_head((3, 3, 3))
    labels = scans.save(tmp_path / "labels.nii", head.labels)
    result = succeeded(
        run_app(tmp_path, "--reference-region", labels, "--reference-labels", phantom.FLUID)
    )
    assert result.image()[head.labels == phantom.FLUID].mean() == pytest.approx(0, abs=1e-6)
    offset = result.sidecar()["Processing"]["Reference"]["Offset"]
    referenced = result.image()
    raw = succeeded(run_app(tmp_path, "--reference", "none")).image()
    assert np.allclose(raw, (referenced + offset) * (referenced != 0), atol=1e-6)

    scans.save(tmp_path / "seg/sub-01/anat/sub-01_dseg.nii.gz", fine.labels, fine.affine)
    result = succeeded(
        run_app(tmp_path, "--derivatives", tmp_path / "seg", "--reference-labels", phantom.WHITE)
    )
    assert result.image()[head.labels == phantom.WHITE].mean() == pytest.approx(0, abs=0.003)
    shutil.rmtree(result.out)
    assert_refused(run_app(tmp_path, "--reference", "region"), "--reference-region")
    assert_refused(
        run_app(tmp_path, "--reference-region", labels, "--reference-labels", 77), "no label 77"
    )


def test_the_users_mask_is_used(tmp_path):
    write_gre(tmp_path / "bids")
    mask = scans.small_head().brain & (scans.small_head().positions[2] > -20)
    path = scans.save(tmp_path / "masks/sub-01/anat/sub-01_desc-brain_mask.nii.gz", mask)
    for flags in (("--brain-mask", path), ("--derivatives", tmp_path / "masks")):
        result = succeeded(run_app(tmp_path, *flags, "--clean-workdir"))
        assert np.array_equal(result.image("desc-brain_mask"), mask)
        assert not list(result.out.rglob("*.nii"))


@pytest.mark.parametrize("preset", ["default", "consensus", "fansi-paper", "single-step-tgv"])
def test_presets(tmp_path, clean_run, preset):
    write_gre(tmp_path / "bids")
    result = succeeded(
        run_app(tmp_path, "--config-file", scans.REPOSITORY / "workflows" / f"{preset}.toml")
    )
    methods = [
        result.sidecar()["Processing"].get(s, {}).get("Method")
        for s in ("Unwrapping", "Background", "Inversion")
    ]
    assert (
        methods
        == {
            "default": ["romeo", "lbv", "tv-texture"],
            "consensus": ["romeo", "vsharp", "wh-fansi-tv"],
            "fansi-paper": ["laplacian", "lbv", "fansi-tv"],
            "single-step-tgv": ["romeo", None, "tgv"],
        }[preset]
    )
    assert scans.pallidum_contrast(result.image()) == pytest.approx(0.18, rel=0.15)
    assert np.array_equal(result.image(), clean_run.image()) == (preset == "default")


@pytest.mark.parametrize("inversion", ["wh-fansi-tv", "tgv"])
def test_a_qsm_forward_dataset(tmp_path, inversion):
    chi = qsm_forward.generate_susceptibility_phantom(
        [64, 64, 64], 0, 0.005, [3, 3, 3, 5], [0.05, 0.1, 0.2, 0.5]
    )
    tissue = qsm_forward.TissueParams(chi=chi)
    scan = qsm_forward.ReconParams(
        subject="1", B0=3, peak_snr=100, random_seed=1, B0_dir=np.array([0, 0.34, 0.94])
    )
    qsm_forward.generate_bids(tissue, scan, str(tmp_path / "bids"))
    truth = scans.in_world(next(tmp_path.glob("bids/derivatives/**/*Chimap.nii")))
    found = succeeded(run_app(tmp_path, "--inversion", inversion)).image()
    matrix = found[np.isclose(truth, 0.005) & (found != 0)].mean()
    for value in (0.05, 0.1, 0.2, 0.5):
        assert found[np.isclose(truth, value)].mean() - matrix == pytest.approx(
            value - 0.005, rel=0.15
        )


def test_the_workflow_nests_in_a_users_graph(tmp_path, clean_run):
    anat = write_gre(tmp_path / "bids")
    inner = init_qsm_wf(echo_times=scans.TIMES, field_strength=3, r2star=False)
    inner.inputs.inputnode.phase_files = sorted(map(str, anat.glob("*phase*.gz")))
    inner.inputs.inputnode.magnitude_files = sorted(map(str, anat.glob("*mag*.gz")))
    again = Node(InvertField(method="tkd", threshold=0.2), name="again")
    outer = Workflow("mine", base_dir=str(tmp_path))
    outer.connect(
        [(inner, again, [("outputnode.local_field", "field"), ("outputnode.qsm_mask", "mask")])]
    )
    outer.run("MultiProc", {"n_procs": 2})
    assert scans.pallidum_contrast(
        scans.load(tmp_path / "mine/again/susceptibility.nii")
    ) == pytest.approx(0.18, rel=0.2)


def test_the_single_step_interface_works_alone(tmp_path):
    signal = np.moveaxis(scans.small_signal(), 0, -1)
    files = {
        name: str(scans.save(tmp_path / f"{name}.nii.gz", values))
        for name, values in (
            ("phase", np.angle(signal)),
            ("magnitude", abs(signal)),
            ("mask", scans.small_head().brain),
        )
    }
    outputs = (
        SingleStepTgv(**files, echo_times=list(scans.TIMES), field_strength=3)
        .run(cwd=tmp_path)
        .outputs
    )
    assert scans.pallidum_contrast(nib.load(outputs.chi).get_fdata()) == pytest.approx(
        0.18, rel=0.15
    )
    assert outputs.record["Converged"]
    with pytest.raises(Exception, match="must be a float"):
        SingleStepTgv(alpha="large")
