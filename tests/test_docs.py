"""The manual's examples run, and its flags and links exist."""

import argparse
import glob
import re
import shlex
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from benchmarks.simulations import radial
from qsmflow.cli import app, tool
from qsmflow.simulate import head as phantom
from tests import anatomies, atlases, scans
from tests.io.gre.test_coil_inputs import in_files
from tests.qsm.coils.test_combination import clean_signal, received, sensitivities

ROOT = scans.REPOSITORY
MANUAL = sorted(ROOT.glob("docs/*.md"))
STUDY = ROOT / "docs/study.md"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]
COMMANDS = {"qsmflow": app, "qsmflow-tool": tool}
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
FLAG = re.compile(r"(?<![\w-])--[a-z][\w-]*")
# These speak of other programs too, so a flag that stands alone in them may not be ours.
WITH_FOREIGN_FLAGS = ("README.md", "clusters.md", "benchmarks.md")
# These exist once the example stage is added, which a test below does.
EXAMPLE_FLAGS = {"architecture.md": ("--bleeds", "--bleeds-threshold")}


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def blocks_of(page):
    return FENCE.findall(page.read_text("utf-8"))


def prose_of(page):
    return FENCE.sub("", page.read_text("utf-8"))


def lines_of(block):
    return block.replace("\\\n", " ").splitlines()


def write_scans(folder):
    head = scans.small_head()
    scans.write_gre(folder / "bids")
    scans.write_dwi(folder / "bids")
    atlases.write_atlas(folder / "atlas")
    in_files(folder / "coils", received(clean_signal(), sensitivities(count=3))[0])
    anatomies.save_on_t1w(folder / "t1w.nii.gz")
    scans.save(folder / "truth.nii.gz", head.chi)
    scans.save(folder / "labels/sub-01/anat/sub-01_dseg.nii.gz", head.labels * head.brain)
    scans.save(folder / "labels/sub-01/anat/sub-01_desc-brain_mask.nii.gz", head.brain)
    (folder / "labels/dseg.tsv").write_text(f"index\tname\n{phantom.FLUID}\tventricles\n")


def write_arrays(folder):
    random = np.random.default_rng(0)
    ramp = np.indices((12, 12, 12)).sum(0) / 10
    scans.save(folder / "image.nii.gz", random.normal(ramp, 0.1).astype("f4"), np.eye(4))
    np.save(folder / "kernel.npy", np.full((3, 3, 3), 1 / 27))
    np.save(folder / "matrix.npy", matrix := random.normal(0, 0.1, (48, 64)))
    np.save(folder / "data.npy", matrix @ ramp[0, :8, :8].ravel())

    images, axes = radial.shepp_logan(32) * radial.loop_coils((32, 32), 4), (1, 2)
    grid = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, axes)), axes)
    np.save(folder / "cartesian.npy", grid)
    trajectory = radial.radial_trajectory(24, 64)
    x, y = np.exp(-2j * np.pi * np.moveaxis(trajectory, -1, 0)[..., None] * np.arange(-16, 16))
    samples = np.einsum("cxy,rsx,rsy->crs", images, x, y, optimize=True)
    np.savez(folder / "radial.npz", samples=samples, trajectory=trajectory)


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    """The files that the examples name."""
    folder = tmp_path_factory.mktemp("examples")
    write_scans(folder)
    write_arrays(folder)
    shutil.copytree(ROOT / "workflows", folder / "workflows")
    scans.load_kernels()
    return folder


def run_commands(block):
    for words in filter(None, (shlex.split(line, comments=True) for line in lines_of(block))):
        assert words[0] in COMMANDS, f"{words[0]} belongs in an sh block"
        arguments = [name for word in words[1:] for name in sorted(glob.glob(word)) or [word]]
        assert COMMANDS[words[0]].main(arguments) == 0, shlex.join(words)


def run_examples(page):
    """In order, sharing a folder and their variables. A TOML block names its file in line 1."""
    variables = {"__name__": "__main__"}
    for number, (language, block) in enumerate(blocks_of(page), 1):
        if language == "python" and not block.startswith("# qsmflow/"):  # the next test's
            # Nipype's Function reads its source.
            (script := Path(f"block_{number}.py").resolve()).write_text(block, "utf-8")
            exec(compile(block, script, "exec"), variables)
        elif language == "bash":
            run_commands(block)
        elif language == "toml" and (name := re.match(r"# (\S+\.toml)\n", block)):
            Path(name[1]).write_text(block, "utf-8")
    return variables


@each([p for p in MANUAL if p != STUDY and {"python", "bash"} & dict(blocks_of(p)).keys()])
def test_examples_run(page, examples, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(examples, tmp_path / "page"))
    run_examples(page)
    if page.name == "api.md":
        chi = scans.load("tikhonov/sub-01/anat/sub-01_Chimap.nii.gz")
        assert 0.12 < scans.pallidum_contrast(chi) < 0.18  # its damping shrinks the truth
        assert "(Tikhonov, λ = 0.005) is not" in Path("tikhonov/sub-01.html").read_text("utf-8")


def test_the_worked_study_gives_its_table_from_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scans.load_kernels()
    table = (variables := run_examples(STUDY))["table"]
    shown = re.findall(r"^\| (whole \w+) \| (\S+) \| (\S+) \|$", prose_of(STUDY), re.MULTILINE)
    assert [row[0] for row in shown] == list(table.index)
    assert table.to_numpy() == pytest.approx(np.array(shown)[:, 1:].astype(float), abs=0.005)
    assert list(table["patient"] - table["control"]) == pytest.approx([0, 0, 0.04], abs=0.01)
    own = variables["rows"].set_index(["measure", "group", "region"])["mean"].sort_index()
    assert own["chi", "patient", "nuclei: whole putamen"] == pytest.approx(0.106, abs=0.015)
    assert ("text", Path("study/bids/participants.tsv").read_text()) in blocks_of(STUDY)
    assert "0 failed,\n0 with warnings" in Path("study/out/group.html").read_text("utf-8")


def test_the_example_stage_needs_only_its_file_its_row_and_its_interface(examples, tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    stages = shutil.copytree(ROOT / "qsmflow", tmp_path / "qsmflow", ignore=ignored) / "stages"
    for _, block in blocks_of(ROOT / "docs/architecture.md"):
        if name := re.match(r"# (qsmflow/\S+\.py)\n", block):
            with (tmp_path / name[1]).open("a", encoding="utf-8") as file:
                file.write(block)
    with (tmp_path / "qsmflow/interfaces/__init__.py").open("a") as file:
        file.write("from qsmflow.interfaces.qsm import FindBleeds")
    listing = (
        (stages / "__init__.py")
        .read_text("utf-8")
        .replace("mapping.REFERENCE,", "mapping.REFERENCE, bleeds.BLEEDS,")
    )
    (stages / "__init__.py").write_text(
        f"from qsmflow.stages.qsm import bleeds\n{listing}", "utf-8"
    )
    app_words = [str(examples / "bids"), "out", "participant", "--modality", "qsm", "--bleeds"]
    script = (
        "from qsmflow.cli import app, tool;"
        f"assert not app.main({app_words} + ['--bleeds-threshold', '0.23']);"
        "assert not tool.main('bleeds out/sub-01/anat/sub-01_Chimap.nii.gz b.nii --threshold 0.23'.split())"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    result = scans.Result(0, "", "", tmp_path / "out")
    found = result.image("desc-bleeds_mask")
    assert np.array_equal(found, scans.small_head().labels == phantom.VEIN)
    assert np.array_equal(found, scans.load(tmp_path / "b.nii"))
    assert list(result.sidecar("desc-bleeds_mask")["Processing"])[-2:] == ["Reference", "Bleeds"]
    page = (result.out / "sub-01.html").read_text("utf-8")
    for words in (
        "<h3>Bleeds</h3>",
        "by their susceptibility (threshold 0.23 ppm)",
        "<td>bleeds</td>",
        "Voxels above",
    ):
        assert words in page


@cache
def known_flags():
    """By command, and by verb as in 'qsmflow-tool recon'."""
    parsers = {name: module.build_parser() for name, module in COMMANDS.items()}
    for action in parsers["qsmflow-tool"]._actions:
        if isinstance(action, argparse._SubParsersAction):
            parsers |= {f"qsmflow-tool {verb}": own for verb, own in action.choices.items()}
    return {name: set(parser._option_string_actions) for name, parser in parsers.items()}


@each(PAGES)
def test_flags_exist(page):
    known = known_flags()
    spans = [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", prose_of(page))]
    lines = [line for kind, block in blocks_of(page) if "sh" in kind for line in lines_of(block)]
    for text in (part for line in spans + lines for part in re.split(r"&&|[|;]| #", line)):
        call = re.match(
            r"\s*(?:\w+=\S+ +)*(?:\S*/)?(qsmflow-tool(?: [a-z][\w-]*)?|qsmflow) ", text + " "
        )
        if call:
            assert call[1] in known, text
            assert set(FLAG.findall(text)) <= known[call[1]], text
    if page.name not in WITH_FOREIGN_FLAGS:
        named = {flag for span in spans for flag in FLAG.findall(span)}
        assert not named.difference(*known.values(), EXAMPLE_FLAGS.get(page.name, ()))


def anchors_of(page):
    titles = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


@each(PAGES)
def test_links_resolve(page):
    def resolves(link):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        return target.exists() and (not anchor or anchor in anchors_of(target))

    links = re.findall(r"\]\((?![a-z]+:)([^)\s]+)\)", prose_of(page))
    assert not [link for link in links if not resolves(link)]
