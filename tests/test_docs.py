"""Runs the code in the docs, and checks that the references are whole."""

import ast
import dataclasses
import re
import runpy

import pytest
from support import RISLAB, ROOT, execute

import rislab
import rislab.fem
from rislab.stepping.settings import Settings
from rislab.system.curve import COLUMNS, LATER_COLUMNS

DOCS = ROOT / "docs"
PAGES = sorted(set(DOCS.glob("*.md")) - {DOCS / "install.md"})  # its commands change the machine
CODE = re.compile(r"^```(python|sh|csv)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.exclusive
@pytest.mark.parametrize("page", [page.stem for page in PAGES if CODE.search(page.read_text())])
def test_the_code_runs(page, tmp_path):
    """A block that starts with a comment naming a file is that file. Other blocks are run."""
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    for language, code in CODE.findall((DOCS / f"{page}.md").read_text()):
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
    for page in (ROOT / "README.md", *DOCS.rglob("*.md")):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)


def test_each_demo_is_in_the_gallery_with_equations_code_and_picture():
    demos = {path.stem for path in (ROOT / "demos").glob("*.py")} - {"flags"}
    assert demos == runpy.run_path(DOCS / "pictures.py")["GALLERY"].keys()
    for name in demos:
        page = (DOCS / "gallery" / f"{name}.md").read_text()
        for part in ("```math", f"/demos/{name}.py)", f"/images/{name}_chart.png)"):
            assert part in page, (name, part)
        assert f"(gallery/{name}.md)" in (DOCS / "gallery.md").read_text()


def test_each_verified_case_names_one_test():
    sources = "".join(path.read_text() for path in (ROOT / "tests").glob("test_*.py"))
    tests = re.findall(r"^def (test_\w+)", sources, re.MULTILINE)
    names = re.findall(r"\| `(\w+)` \|$", (DOCS / "verified.md").read_text(), re.MULTILINE)
    assert names
    for name in names:
        assert sum(name in test for test in tests) == 1, name


def wording(node):
    parts = (each.value for each in ast.walk(node) if isinstance(each, ast.Constant))
    return " ".join(part for part in parts if isinstance(part, str))


def test_the_messages_of_a_run_are_explained_in_their_own_words():
    page = (DOCS / "troubleshooting.md").read_text()
    quotes = [quote.removesuffix(" …") for quote in re.findall("“(.*?)”", page)]
    trees = {path: ast.parse(path.read_text()) for path in (ROOT / "rislab").rglob("*.py")}
    everything = " ".join(" ".join(map(wording, trees.values())).split())
    assert [quote for quote in quotes if quote not in everything] == []

    kinds = "SolveError", "StepFailure", "Interrupted", "warnings.warn"
    for path, tree in trees.items():
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
        for call in calls if "meshes" not in path.parts else ():
            if ast.unparse(call.func) in kinds and len(wording(call).split()) > 5:
                assert any(quote in wording(call) for quote in quotes), (path, wording(call))
