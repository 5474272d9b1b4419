"""The verb that fetches an atlas ahead of time."""

import argparse
from typing import Any

from qsmflow.cli.verbs.common import add_verb
from qsmflow.stages.atlas import DEFAULT_ATLAS


def _fetch(arguments: argparse.Namespace) -> None:
    from qsmflow.io.atlas.archive import from_templateflow, templateflow_home, usable_atlases
    from qsmflow.io.atlas.templates import template_files

    if arguments.list:
        print("\n".join(usable_atlases()))
        return
    for path in from_templateflow(arguments.name).all:
        print(path)
    for path in template_files(None, arguments.output_spaces):
        print(path)
    print(
        f"The atlas needs no network now. Where {templateflow_home()} is not at that place, as in "
        "a container, set TEMPLATEFLOW_HOME to it or to a copy."
    )


def add_to(verbs: Any) -> None:
    summary = "fetch an atlas from TemplateFlow now, for runs with no network"
    parser = add_verb(verbs, "fetch-atlas", _fetch, summary)
    parser.add_argument(
        "name", nargs="?", default=DEFAULT_ATLAS, metavar="NAME",
        help=f"as for --atlas (default: {DEFAULT_ATLAS})",
    )  # fmt: skip
    parser.add_argument(
        "--output-spaces",
        nargs="+",
        metavar="SPACE",
        help="also fetch the templates that these need",
    )
    parser.add_argument("--list", action="store_true", help="only list those that can be used")
