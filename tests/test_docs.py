"""Runs the code in the docs, and checks that the references are whole."""

import dataclasses
import re

import pytest
from support import RISLAB, ROOT, execute

import rislab
import rislab.fem
from rislab.stepping.settings import Settings
from rislab.system.curve import COLUMNS, LATER_COLUMNS

DOCS = ROOT / "docs"


@pytest.mark.exclusive
@pytest.mark.parametrize(
    "page", ["tutorial", "results", "api", "cli", "formats", "fracture", "plasticity", "adaptive"]
)
def test_the_code_runs(page, tmp_path):
    """A block that starts with a comment naming a file is that file. Other blocks are run."""
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    text = (DOCS / f"{page}.md").read_text()
    blocks = re.findall(r"^```(python|sh|csv)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    assert blocks
    for language, code in blocks:
        if name := re.match(r"# (\w+\.\w+)\n", code):
            (tmp_path / name[1]).write_text(code)
        else:
            interpreter = ["python", "-c"] if language == "python" else ["bash", "-ec"]
            execute(*interpreter, code, cwd=tmp_path)


def test_the_references_name_everything():
    api, cli, formats = ((DOCS / f"{page}.md").read_text() for page in ("api", "cli", "formats"))
    settings = [field.name for field in dataclasses.fields(Settings)]
    for name in (*rislab.__all__, *rislab.fem.__all__, *settings):
        assert re.search(rf"`(\w+\.)*{name}\b", api), name
    for command in ("run", "plot", "mesh"):
        for flag in set(re.findall(r"--[a-z][-a-z0-9]+", execute(*RISLAB, command, "-h").stdout)):
            assert flag in cli
    for column in (*COLUMNS, *LATER_COLUMNS):
        assert f"`{column}`" in formats


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *DOCS.glob("*.md")):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
