"""The builders and interfaces, in a user's own graph."""

import inspect
import json
import pickle
import shutil
import warnings
from dataclasses import dataclass

import nibabel as nib
import numpy as np
import pytest
from nipype import MapNode, Node, Workflow
from nipype.interfaces.base import traits

from qsmflow import InputError, interfaces, qsm
from qsmflow.interfaces import (
    FitR2star,
    InvertField,
    MapField,
    ReadEchoes,
    RemoveBackground,
    WriteQsm,
)
from qsmflow.parameters import Method, Parameters, setting
from qsmflow.simulate import head as phantom
from qsmflow.stages.inputs import StageInputs
from qsmflow.stages.qsm.products import TOTAL_FIELD
from qsmflow.stages.sections import MethodSection
from qsmflow.workflows import init_field_wf, init_qsm_wf, init_susceptibility_wf
from tests import scans
from tests.scans import assert_refused, run_app, run_tool, succeeded, write_gre

SCAN = {"echo_times": scans.TIMES, "field_strength": 3}


def give_scan(workflow, anat, parts=("phase", "mag")):
    for name, part in zip(("phase_files", "magnitude_files"), parts, strict=False):
        setattr(workflow.inputs.inputnode, name, sorted(map(str, anat.glob(f"*part-{part}*.gz"))))
    return workflow


def outputs_of(workflow, folder):
    workflow.base_dir = workflow.config["execution"]["crashdump_dir"] = str(folder)
    return {node.name: node.result.outputs for node in workflow.run().nodes}


@pytest.fixture
def local(tmp_path):
    head = scans.small_head()
    field = qsm.dipole_field(head.chi * head.brain, head.geometry)
    return scans.save(tmp_path / "field.nii", field), scans.save(tmp_path / "mask.nii", head.brain)


def test_the_halves_and_the_writer_give_what_the_app_gives(tmp_path, clean_run):
    first = give_scan(init_field_wf(**SCAN), write_gre(tmp_path / "bids"))
    second = init_susceptibility_wf()
    write = Node(WriteQsm(output_dir=tmp_path / "out", entities={"sub": "01"}), "write")
    graph = Workflow("mine")
    for name in ("total_field", "qsm_mask", "noise", "magnitude", *SCAN):
        graph.connect(first, f"outputnode.{name}", second, f"inputnode.{name}")
    for name in (
        "chi",
        "qsm_mask",
        "local_field",
        "magnitude",
        "records",
        "summary",
        "panels",
        *SCAN,
    ):
        graph.connect(second, f"outputnode.{name}", write, name)
    outputs_of(graph, tmp_path)
    result = scans.Result(0, "", "", tmp_path / "out")
    assert np.array_equal(result.image(), clean_run.image())
    assert list(result.sidecar()["Processing"]) == ["Background", "Inversion", "Reference"]
    assert "TE 4, 9, 14 ms" in (result.out / "sub-01.html").read_text()
    assert scans.validator_errors(result.out) == []


def test_a_graph_from_a_local_field_with_no_report_references_to_its_segmentation(tmp_path, local):
    head = scans.small_head()
    graph = init_susceptibility_wf(
        start="local_field", report=False, inversion="tv", reference_labels=[phantom.PALLIDUM]
    )
    inputs = graph.inputs.inputnode
    inputs.local_field, inputs.qsm_mask = map(str, local)
    inputs.segmentation = str(scans.save(tmp_path / "labels.nii", head.labels))
    outputs = outputs_of(graph, tmp_path)
    assert outputs.keys() == {"invert", "reference", "records"}
    chi = scans.load(outputs["reference"].chi)
    assert chi[head.labels == phantom.PALLIDUM].mean() == pytest.approx(0, abs=1e-6)
    assert scans.difference(chi, head.chi, head.brain) < 0.2


@pytest.mark.finding("no-r2star")
def test_phase_alone_gives_no_r2star_and_a_label_silences_no_warning(tmp_path, caplog):
    anat = write_gre(tmp_path / "bids")
    for path in anat.glob("*phase*.gz"):
        image = nib.load(path)
        image = nib.Nifti1Image(image.get_fdata(dtype="f4"), None, image.header)
        image.header["qform_code"] = image.header["sform_code"] = 0
        nib.save(image, path)
    graph = give_scan(init_qsm_wf(inversion="tkd", label="mine", **SCAN), anat, ["phase"])
    outputs = outputs_of(graph, tmp_path)
    assert outputs["reference"].chi and not outputs["r2star"].r2star
    assert "no R2* map" in caplog.text
    assert caplog.text.count("no usable qform") == 1
    assert "no usable qform" in " ".join(outputs["summarise"].summary["QualityWarnings"])
    with pytest.raises(InputError, match="no R2"):
        inputs = {"magnitude": outputs["read"].magnitude, "mask": outputs["masks"].brain_mask}
        FitR2star(echo_times=list(scans.TIMES), **inputs).run(cwd=tmp_path)


def test_derivatives_supply_a_field_to_the_app(tmp_path, clean_run):
    write_gre(tmp_path / "bids")
    earlier = succeeded(run_app(tmp_path, "--save-intermediate")).out.rename(tmp_path / "earlier")

    def stages_run(*flags):
        result = succeeded(run_app(tmp_path, "--derivatives", earlier, *flags))
        return result, {"Unwrapping", "Background"} & result.sidecar()["Processing"].keys()

    result, ran = stages_run()
    assert not ran and "local field was supplied" in (result.out / "sub-01.html").read_text()
    assert any("desc-local_fieldmap" in source for source in result.sidecar()["Sources"])
    scans.assert_same(result, clean_run)
    result, ran = stages_run("--background", "lbv")
    assert ran == {"Background"}
    scans.assert_same(result, clean_run)

    shutil.rmtree(result.out)
    next(earlier.rglob("*desc-qsm_mask.nii.gz")).unlink()
    assert_refused(run_app(tmp_path, "--derivatives", earlier), "desc-local", "desc-qsm_mask")


def test_no_interface_writes_over_an_input(tmp_path):
    signal = np.moveaxis(scans.small_signal(), 0, -1)
    images = {
        "phase": 2 * np.angle(signal),
        "magnitude": abs(signal),
        "mask": scans.small_head().brain,
    }
    files = {name: scans.save(tmp_path / f"{name}.nii", values) for name, values in images.items()}
    (link := tmp_path / "link.nii").symlink_to(files["mask"])
    before = [path.read_bytes() for path in files.values()]
    times = {"echo_times": list(scans.TIMES)}
    read = ReadEchoes(phase_files=[files["phase"]], magnitude_files=[files["magnitude"]], **times)
    read.inputs.phase_range = [-2 * np.pi, 2 * np.pi]
    echoes = read.run(cwd=tmp_path).outputs
    unwrap = MapField(
        phase=echoes.phase, magnitude=files["magnitude"], mask=link, field_strength=3, **times
    )
    total = unwrap.run(cwd=tmp_path).outputs
    smaller = RemoveBackground(field=total.total_field, mask=link, method="vsharp").run(
        cwd=tmp_path
    )
    assert [path.read_bytes() for path in files.values()] == before
    assert scans.load(smaller.outputs.mask).sum() < scans.small_head().brain.sum()
    assert np.allclose(scans.load(echoes.phase), np.angle(signal), atol=1e-4)


def test_no_verb_or_writer_writes_over_an_input(tmp_path, local):
    field, mask = local
    (link := tmp_path / "link.nii").symlink_to(mask)
    assert_refused(
        run_tool("invert", field, mask, "--mask", link, "--method", "tkd"), "would overwrite"
    )
    target = {"output_dir": tmp_path / "out", "entities": {"sub": "01"}}
    (written,) = WriteQsm(chi=field, **target).run(cwd=tmp_path).outputs.files
    with pytest.raises(InputError, match="would overwrite"):
        WriteQsm(chi=written, **target).run(cwd=tmp_path)
    WriteQsm(r2star=written, **target).run(cwd=tmp_path)
    assert np.array_equal(scans.load(written), scans.load(field))
    with pytest.raises(InputError, match="letters and digits"):
        WriteQsm(chi=field, **target | {"entities": {"sub": "../x"}}).run(cwd=tmp_path)


def test_an_interface_takes_the_units_in_a_fields_sidecar(tmp_path, local):
    field, mask = local
    hertz = scans.save(tmp_path / "hertz.nii", scans.load(field) * 127.732)
    scans.sidecar(hertz).write_text(json.dumps({"Units": "Hz"}))
    maps = [
        scans.load(
            InvertField(field=f, mask=mask, method="tkd", field_strength=3)
            .run(cwd=tmp_path)
            .outputs.chi
        )
        + 0
        for f in (field, hertz)
    ]
    assert np.allclose(*maps, atol=1e-4)


@pytest.mark.parametrize(
    "idle",
    [{"derivatives": ["x"]}, {"work_dir": "x"}, {"save_intermediate": True}, {"dti_denoise": "tv"}],
)
def test_a_setting_with_no_effect_gets_a_warning(idle):
    with pytest.warns(UserWarning, match=next(iter(idle))) as caught:
        init_qsm_wf(inversion="tkd", **idle)
    assert [warning.filename for warning in caught if "No effect" in str(warning.message)] == [
        __file__
    ]


def test_an_inversion_that_only_picks_the_background_has_an_effect():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        graph = init_susceptibility_wf(stop="local_field", inversion="tkd")
    assert graph.get_node("background").inputs.method == "vsharp"
    with pytest.warns(UserWarning, match="No effect on this workflow: inversion"):
        init_susceptibility_wf(stop="local_field", inversion="tkd", background="pdf")


@pytest.mark.parametrize("start", ["total_field", "local_field"])
def test_a_graph_from_a_field_refuses_the_csf_reference_when_built(start):
    with pytest.raises(InputError, match=r"from R2\*.*reference_region"):
        init_susceptibility_wf(start=start, reference="csf")


def test_help_shows_the_settings_that_have_an_effect():
    whole, half = (inspect.signature(b).parameters for b in (init_qsm_wf, init_field_wf))
    assert {"inversion_alpha", "unwrap", "reference_labels"} <= whole.keys()
    assert "unwrap" in half and "inversion" not in half and "work_dir" not in whole
    assert "weight of the regulariser" in init_qsm_wf.__doc__


@pytest.mark.parametrize(
    "inputs",
    [
        {"method": "tkd", "alpha": -1},
        {"method": "tkd", "alpha": 1},
        {"method": "tv", "alpha": -1},
        {"alpha": -1},
    ],
)
def test_an_interface_refuses_wrong_settings_at_once(inputs):
    with pytest.raises(InputError, match="alpha"):
        InvertField(**inputs)


def test_settings_of_one_name_keep_their_own_limits():

    def method(**limits):
        @dataclass(frozen=True, kw_only=True)
        class Own(Parameters):
            size: float = setting(1.0, "a size", **limits)

        return Method(print, Own, "")

    choice = MethodSection(
        "", "stage", {"small": method(at_most=1), "large": method(at_least=1)}, "small"
    )
    assert choice.declared()["stage_size"].checked(5) == 5
    choice.check({"method": "large", "size": 5})
    with pytest.raises(InputError, match="at most 1"):
        choice.check({"size": 5})


def test_a_solvers_advice_names_the_setting_as_the_caller_knows_it(tmp_path, local):
    field, mask = local
    with pytest.raises(InputError, match="`peel`"):
        RemoveBackground(field=field, mask=mask, peel=40).run(cwd=tmp_path)
    assert_refused(
        run_tool("background", field, tmp_path / "o.nii", "--mask", mask, "--peel", 40), " --peel"
    )
    write_gre(tmp_path / "bids")
    assert "--background-peel" in run_app(tmp_path, "--background-peel", 40).log


@pytest.mark.parametrize("name", interfaces.__all__)
def test_each_interface_can_be_sent_to_another_process(name):
    interface = getattr(interfaces, name)
    assert type(pickle.loads(pickle.dumps(interface()))) is interface
    assert type(pickle.loads(pickle.dumps(interface.output_spec()))) is interface.output_spec


@pytest.mark.parametrize("name", interfaces.__all__)
def test_each_interface_has_a_source_that_names_what_it_needs_and_gives(name):
    interface = getattr(interfaces, name)
    assert inspect.getsource(interface).startswith(f"class {name}(")
    needed = interface.input_spec().traits(mandatory=True)
    given = dict(interface.output_spec().items()).keys() - {"record"}
    assert not [word for word in (*needed, *given) if f"`{word}`" not in interface.__doc__]


def test_a_users_subclass_keeps_its_own_inputs():
    class Inputs(InvertField.input_spec):
        note = traits.Str()

    class Mine(InvertField):
        input_spec = Inputs

    assert Mine(note="mine", method="tkd").inputs.note == "mine"


def test_noise_that_states_no_units_has_its_fields(tmp_path, local):
    field, mask = local
    hertz = scans.save(tmp_path / "hertz.nii", scans.load(field) * 127.732)
    noise = scans.save(tmp_path / "sd.nii", 0.2 * scans.load(mask))
    scans.sidecar(hertz).write_text(json.dumps({"Units": "Hz"}))
    inputs = {"field": hertz, "noise": noise, "field_strength": 3}
    read = StageInputs(dict.fromkeys(("field", "noise"), TOTAL_FIELD), inputs, {})
    assert read["noise"].max() == pytest.approx(0.2 / 127.732, rel=1e-4)


def test_a_supplied_mask_or_map_goes_through_the_stage_that_takes_it():
    assert "masks" in init_qsm_wf(precomputed="brain_mask").list_node_names()
    nodes = init_qsm_wf(precomputed=["chi", "qsm_mask"], reference="csf").list_node_names()
    assert "reference" in nodes and not {"invert", "unwrap"} & set(nodes)
    with pytest.raises(InputError, match="no product 'fa'"):
        init_qsm_wf(precomputed=["fa"])
    with pytest.raises(InputError, match="removes the background itself"):
        init_susceptibility_wf(stop="local_field", inversion="tgv")


@pytest.mark.parametrize(
    ("settings", "words"), [({"swi": True}, "only phase"), ({"reference": "csf"}, "no R2")]
)
def test_a_graph_with_phase_alone_says_what_it_lacks(tmp_path, settings, words):
    graph = init_qsm_wf(inversion="tkd", report=False, **settings, **SCAN)
    with pytest.raises(RuntimeError, match=words):
        outputs_of(give_scan(graph, write_gre(tmp_path / "bids"), ["phase"]), tmp_path)


def test_two_writers_keep_each_others_maps(tmp_path, local):
    target = {"output_dir": tmp_path / "out", "entities": {"sub": "01"}}
    WriteQsm(chi=local[0], **target).run(cwd=tmp_path)
    WriteQsm(qsm_mask=local[1], **target).run(cwd=tmp_path)
    assert len(scans.Result(0, "", "", tmp_path / "out").names()) == 2
    WriteQsm(qsm_mask=local[1], remove_outdated=True, **target).run(cwd=tmp_path)
    assert scans.Result(0, "", "", tmp_path / "out").names() == ["sub-01_desc-qsm_mask.nii.gz"]


def test_map_nodes_and_iterables_in_other_processes(tmp_path, local, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link.nii").symlink_to(local[0])
    invert = MapNode(InvertField(mask="mask.nii"), "field", "invert")
    invert.inputs.field, invert.inputs.method = ["field.nii", "link.nii"], "tkd"
    invert.iterables = ("threshold", [0.1, 0.3])
    graph = Workflow("mine", base_dir=str(tmp_path))
    graph.add_nodes([invert])
    graph.config["execution"]["poll_sleep_duration"] = 0.1
    nodes = graph.run("MultiProc", {"n_procs": 1}).nodes
    low, high = ([scans.load(path) for path in node.result.outputs.chi] for node in nodes)
    assert np.array_equal(*low) and not np.allclose(low[0], high[0], atol=1e-3)
