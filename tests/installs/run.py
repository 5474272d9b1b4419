"""Install into clean environments, and try each: python -m tests.installs.run [NAME...]

`lowest` has every direct dependency at its lower bound. `newest`, and each extra, has the newest.
"""

import os
import subprocess
import sys
import tempfile
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[2]
PROJECT = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]
EXTRAS = [name for name in PROJECT["optional-dependencies"] if name != "dev"]
CPU_EXTRAS = [name for name in EXTRAS if not name.startswith("cuda")]
UV = [sys.executable, "-m", "uv", "--quiet"]


def output_of(*words, **variables):
    return subprocess.run(
        list(map(str, words)), cwd=REPOSITORY, env=os.environ | variables, check=True,
        capture_output=True, text=True,
    ).stdout  # fmt: skip


def install_and_try(name):
    lowest, started = name == "lowest", time.monotonic()
    extras = {"lowest": CPU_EXTRAS, "newest": []}.get(name, [name])
    checks = {"lowest": ["bounds", "demo"], "newest": ["demo"]}.get(name, ["kernel"]) + extras
    with tempfile.TemporaryDirectory(prefix="qsmflow-") as folder:
        own = Path(folder, "venv/bin/python")
        install = [*UV, "pip", "install", "--python", own]
        try:
            output_of(*UV, "venv", "--python", sys.executable, own.parents[1])
            output_of(
                *install, "--requirements=pyproject.toml", *(f"--extra={extra}" for extra in extras),
                f"--resolution={'lowest-direct' if lowest else 'highest'}",
            )  # fmt: skip
            if "dicom" in extras:  # the simulated scanner imports it
                output_of(*install, "pytest")
            output_of(own, "-m", "tests.installs.checks", folder, *checks, QSMFLOW_CACHE_DIR=folder)
            failure = ""
        except subprocess.CalledProcessError as error:
            failure = f"\n{error}\n{error.stdout}{error.stderr}"
    verdict, seconds = "FAILED" if failure else "works", time.monotonic() - started
    print(f"{name} {verdict} ({seconds:.0f} s){failure}", flush=True)
    return not failure


if __name__ == "__main__":
    names = sys.argv[1:] or ["lowest", "newest", *EXTRAS]
    with ThreadPoolExecutor(2) as pool:
        sys.exit(not all(list(pool.map(install_and_try, names))))
