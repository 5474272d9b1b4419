"""What the methods text says of steps that are not ours."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

from qsmflow import InputError, qsm
from qsmflow.interfaces import InvertField, Reference, SummariseQsm, WriteDti, WriteQsm
from qsmflow.reports.methods import describe
from tests import scans


@pytest.fixture(scope="module")
def inverted(tmp_path_factory):
    folder, head = tmp_path_factory.mktemp("inverted"), scans.small_head()
    field = qsm.dipole_field(head.chi * head.brain, head.geometry) * head.brain
    inputs = {"field": field.astype("f4"), "mask": head.brain}
    files = {name: scans.save(folder / f"{name}.nii.gz", x) for name, x in inputs.items()}
    return InvertField(method="tkd", **files).run(cwd=folder).outputs


def methods_of(folder, chi, mask, records):
    given = {"chi": chi, "qsm_mask": mask, "records": records}
    summary = SummariseQsm(**given).run(cwd=folder).outputs.summary
    WriteQsm(output_dir=folder / "out", entities={"sub": "01"}, summary=summary, **given).run()
    written = json.loads((folder / "out/sub-01/anat/sub-01_desc-qsm_qc.json").read_text())
    return describe(written, "qsm")[0]


@pytest.mark.parametrize("place", ["nowhere", "before the reference", "before the writer"])
def test_a_node_that_gives_no_record_is_noticed(tmp_path, inverted, place):
    def passed_on(chi, here):
        if place != here:
            return shutil.copy(chi, tmp_path / f"{here}.nii")
        return scans.save(tmp_path / f"{here}.nii", scans.load(chi).clip(-0.1, 0.1).astype("f4"))

    chi = passed_on(inverted.chi, "before the reference")
    referenced = Reference(chi=chi, mask=inverted.mask).run(cwd=tmp_path).outputs
    chi = passed_on(referenced.chi, "before the writer")
    text = methods_of(tmp_path, chi, inverted.mask, [inverted.record, referenced.record])
    assert "Susceptibility was computed by" in text and "relative to its mean" in text
    assert "The local field was made or changed by a step that is not described" in text
    assert ("susceptibility was made or changed by a step" in text) == (place != "nowhere")


@pytest.mark.parametrize(
    ("own", "words"),
    [
        ({"Inversion": {"Description": "Tikhonov"}}, "The step Inversion (Tikhonov) is not"),
        ({"Smoothing": {"Width": 2}}, "The step Smoothing is not"),
        ({"Width": 2}, "The step Step1 is not"),
    ],
)
def test_a_record_that_is_not_ours_is_named(tmp_path, inverted, own, words):
    text = methods_of(tmp_path, inverted.chi, inverted.mask, [own])
    assert words in text and "computed by" not in text


def test_our_record_is_known_under_any_name_and_among_any_others(tmp_path, inverted):
    own = {"Width": np.float32(2), "File": tmp_path, "Cost": np.nan, "Figures": {"blur": 7}}
    records = {"invert": inverted.record, "Clipping": "to 0.1 ppm", 3: own | {"Provenance": "me"}}
    assert SummariseQsm(records=records).inputs.get_hashval()[1]
    text = methods_of(tmp_path, inverted.chi, inverted.mask, records)
    assert "Susceptibility was computed by" in text and "susceptibility was made" not in text
    assert "The step Clipping (to 0.1 ppm) is not" in text and "The step 3 is not" in text
    sidecar = json.loads((tmp_path / "out/sub-01/anat/sub-01_Chimap.json").read_text())
    assert sidecar["Processing"]["3"] == own | {"File": str(tmp_path), "Cost": None}
    assert "<th>blur</th>" in (tmp_path / "out/sub-01.html").read_text("utf-8")


def test_a_stage_of_ours_that_ran_twice_is_not_passed_over(tmp_path, inverted):
    records = {"Inversion": inverted.record, "Again": inverted.record}
    assert "The step Again (" in methods_of(tmp_path, inverted.chi, inverted.mask, records)


@pytest.mark.parametrize(
    ("record", "words"),
    [
        ("text", "The records hold 'text'"),
        ({"Own": {"Warnings": "blurred"}}, "Own has Warnings = 'blurred'. Give a list"),
        ({"Own": {"Figures": ["a.png"]}}, "Own has Figures"),
    ],
)
def test_what_is_no_record_is_refused(inverted, record, words):
    with pytest.raises(InputError, match=words):
        SummariseQsm(chi=inverted.chi, qsm_mask=inverted.mask, records=[record]).run()


def test_the_diffusion_writer_takes_a_list_too(tmp_path, inverted):
    records = [[{"Denoising": "MP-PCA"}], {"Width": 2}]
    WriteDti(output_dir=tmp_path, entities={"sub": "01"}, fa=inverted.chi, records=records).run()
    (sidecar,) = tmp_path.glob("sub-01/dwi/*.json")
    assert list(json.loads(sidecar.read_text())["Processing"].values())[-1] == {"Width": 2}


MERGED = """
import sys
from nipype import Merge, Node, Workflow
from qsmflow.interfaces import Reference, WriteQsm

if __name__ == "__main__":
    reference = Node(Reference(chi=sys.argv[1], mask=sys.argv[2]), name="reference")
    merge = Node(Merge(2), name="merge")
    write = Node(WriteQsm(output_dir=sys.argv[3], entities={"sub": "01"}), name="write")
    graph = Workflow("graph", base_dir=".")
    graph.config["execution"]["poll_sleep_duration"] = 0.1
    graph.connect([(reference, merge, [("record", "in1")]), (merge, write, [("out", "records")])])
    graph.connect(reference, "chi", write, "chi")
    for record in ({"Figures": ["a.png"]}, {"Width": 2}):
        merge.inputs.in2 = {"Smoothing": record}
        try:
            graph.run("MultiProc", {"n_procs": 1, "mp_context": "fork"})
        except RuntimeError as error:
            print("Refused:", error, file=sys.stderr)
"""


def test_multiproc_takes_a_list_of_records(tmp_path, inverted):
    (tmp_path / "graph.py").write_text(MERGED)
    command = [sys.executable, "graph.py", inverted.chi, inverted.mask, tmp_path / "out"]
    ran = subprocess.run(command, cwd=tmp_path, check=True, timeout=200, capture_output=True)
    assert ran.stderr.count(b"Refused:") == 1 and b"Smoothing has Figures" in ran.stderr
    sidecar = json.loads((tmp_path / "out/sub-01/anat/sub-01_Chimap.json").read_text())
    assert sidecar["Processing"]["Reference"]["Method"] == "mean"
    assert sidecar["Processing"]["Smoothing"] == {"Width": 2}
