"""Write the image's pinned requirements from pyproject.toml. Run it in the development environment."""

import subprocess
import sys
import tomllib
from pathlib import Path

HERE = Path(__file__).resolve().parent
HEADER = "# Written by docker/pin.py.\n"


def resolve(*requirements: str) -> set[str]:
    command = [
        sys.executable, "-m", "uv", "pip", "compile", "--quiet", "--no-header", "--no-annotate",
        "--python-platform", "x86_64-manylinux_2_36", "-",
    ]  # fmt: skip
    pins = subprocess.check_output(
        command, input="\n".join(requirements), text=True, cwd=HERE.parent
    )
    return set(pins.splitlines(keepends=True))


if __name__ == "__main__":
    settings = tomllib.loads((HERE.parent / "pyproject.toml").read_text())
    extras = settings["project"]["optional-dependencies"]
    base = [*settings["project"]["dependencies"], *extras["atlas"], *extras["dicom"]]
    base += settings["build-system"]["requires"]
    # The GPU image is built on the other, so its extra decides the versions that they share.
    both = resolve(*base, *extras["cuda12"])
    names = {pin.partition("==")[0] for pin in resolve(*base)}
    cpu = {pin for pin in both if pin.partition("==")[0] in names}
    for name, pins in (("requirements.txt", cpu), ("requirements-cuda12.txt", both - cpu)):
        (HERE / name).write_text(HEADER + "".join(sorted(pins)))
