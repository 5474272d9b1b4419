"""Write the image's pinned requirements from pyproject.toml. Run it with Python 3.14 on Linux."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

HERE = Path(__file__).resolve().parent
HEADER = "# Written by docker/pin.py.\n"


def resolve(*requirements: str) -> set[str]:
    command = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--dry-run",
        "--ignore-installed",
        "--quiet",
        "--report",
        "-",
    ]
    report = json.loads(
        subprocess.run([*command, *requirements], check=True, stdout=subprocess.PIPE).stdout
    )
    return {
        f"{item['metadata']['name'].lower()}=={item['metadata']['version']}\n"
        for item in report["install"]
    }


if __name__ == "__main__":
    settings = tomllib.loads((HERE.parent / "pyproject.toml").read_text())
    project = settings["project"]
    extras = [
        item for name in ("atlas", "dicom") for item in project["optional-dependencies"][name]
    ]
    cpu = resolve(*project["dependencies"], *extras, *settings["build-system"]["requires"])
    gpu = resolve(*map(str.strip, cpu), *project["optional-dependencies"]["cuda12"]) - cpu
    for name, pins in (("requirements.txt", cpu), ("requirements-cuda12.txt", gpu)):
        (HERE / name).write_text(HEADER + "".join(sorted(pins)))
