"""What 20 small subjects cost in one command, and as a Slurm job array if Slurm is running.

tests/slurm/with_slurm.sh python benchmarks/throughput.py
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

from harness import Table, measure

from qsmflow.compute.threads import available_cpus

SUBJECTS = 20
ARRAY = Path(__file__).resolve().parent.parent / "workflows" / "slurm_array.sh"


def copy_subject(source: Path, bids: Path, label: str) -> None:
    folder = bids / label / "anat"
    folder.mkdir(parents=True)
    for path in source.glob("sub-01/anat/*"):
        shutil.copy(path, folder / path.name.replace("sub-01", label))


def main() -> None:
    os.environ["QSMFLOW"] = str(Path(sys.executable).with_name("qsmflow"))
    table = Table(
        "way", "seconds", "core-seconds each", "core-hours for 10,000", "GB of maps for 10,000"
    )
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        measure("qsmflow-tool", "demo", "demo")
        for n in range(SUBJECTS):
            copy_subject(Path("demo/bids"), Path("bids"), f"sub-{n:02}")
        shutil.copy("demo/bids/dataset_description.json", "bids")
        ways = {"one command": ("qsmflow", "bids", "out", "participant", "--clean-workdir")}
        if "SLURM_CONF" in os.environ:
            request = ("--wait", f"--array=0-{SUBJECTS - 1}", "--cpus-per-task=1", "--mem=1G")
            ways["job array"] = ("sbatch", *request, ARRAY, "bids", "out")
        for name, command in ways.items():
            seconds = measure(*command).seconds
            assert len(list(Path("out").glob("sub-*/anat/*Chimap.nii.gz"))) == SUBJECTS
            each = seconds * available_cpus() / SUBJECTS
            size = sum(path.stat().st_size for path in Path("out").rglob("*")) / SUBJECTS
            table.row(
                name,
                round(seconds),
                f"{each:.1f}",
                round(each * 1e4 / 3600),
                round(size * 1e4 / 2**30),
            )
            shutil.rmtree("out")


if __name__ == "__main__":
    main()
