"""Seeded damage to valid files. Each gives a result or an InputError, and soon."""

import random
import re
import warnings
from contextlib import suppress

import meshio
import pytest
from mesh_files import nastran
from mesh_files.body import draw
from support import DATA
from test_load_tables import FORMS
from test_other_meshes import DECK, TOP

import rislab
from rislab.input.meshes.formats import read_clean

WORDS = [
    b"",
    b"0",
    b"-1",
    b"1e999",
    b"nan",
    b"9" * 12,
    b"9" * 30,
    b"\n",
    b"\0",
    b"\xff",
    b",",
    b'"',
]
WORDS += [b"1.5", b"*", b"$", b"#", b";", b" ", b"\xff\xff\xff\x7f", b"\xef\xbb\xbf", b"\xd9\xa3"]


def mutated(content, chance):
    for _ in range(chance.choice([1, 1, 2, 5])):
        words = [each.span() for each in re.finditer(rb"[\w.+-]+", content)] or [(0, 0)]
        lines = [each.span() for each in re.finditer(rb".*\n", content)] or [(0, 0)]
        place = chance.randrange(len(content) + 1)
        spans = [chance.choice(words), chance.choice(lines), (place, place + chance.randrange(5))]
        start, stop = chance.choice(spans * 5 + [(place, len(content))])
        others = [content[slice(*chance.choice(each))] for each in (words, lines)]
        new = chance.choice(
            [chance.choice(WORDS), chance.choice(WORDS), *others, chance.randbytes(1)]
        )
        content = content[:start] + new + content[stop:]
    return content


def read_mesh_file(path, chance):
    read_clean(path, curved=chance.random() < 0.2)


def read_table(path, chance):
    options = {
        "columns": [None, None, (0, 1), ("Zeit", 1), (2, 1)],
        "equal_times": [None, "merge", "step"],
    }
    options |= {"thin": [None, 1.0], "shift": [False, True], "decimal": [None, None, ","]}
    rislab.LoadHistory.read(path, **{name: chance.choice(each) for name, each in options.items()})


def originals(suffix, folder):
    if suffix == "csv":
        return [each if isinstance(each, bytes) else each.encode() for each in FORMS.values()]
    if suffix == "inp":
        (folder / "top.inp").write_bytes(TOP)
        return [DECK.encode(), (DATA / "meshes" / "plain.inp").read_bytes()]
    if suffix == "msh":
        cases = ("plain", "two_groups", "parametric", "hexahedra", "second_order")
        return [
            path.read_bytes() for case in cases for path in sorted(DATA.glob(f"meshes/{case}-*"))
        ]
    if suffix in ("bdf", "vtu"):
        chance = random.Random(0)
        bodies = [draw(chance, ["triangle", "quadrilateral"]) for _ in range(6)]
        if suffix == "bdf":
            path, _ = nastran.write(bodies[0], folder, chance)
            return [path.read_bytes()]
        for k, body in enumerate(bodies):
            cells = [("quad" if body.kind[0] == "q" else body.kind, body.cells)]
            meshio.write(folder / f"{k}.vtu", meshio.Mesh(body.in_space(), cells), binary=k % 2)
        return [path.read_bytes() for path in sorted(folder.glob("*.vtu"))]
    found, source = [], meshio.read(DATA / "meshes" / "plain-2.2-text.msh")
    for mesh in (source, meshio.Mesh(source.points, source.cells[-1:])):
        meshio.write(folder / "whole.xdmf", mesh, data_format="XML")
        found.append((folder / "whole.xdmf").read_bytes())
    return found


@pytest.mark.parametrize("count", [300, pytest.param(10_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "suffix", ["csv", "msh", "xdmf", "inp", "bdf", pytest.param("vtu", marks=pytest.mark.long)]
)
def test_mutations(suffix, count, tmp_path):
    read, results = read_table if suffix == "csv" else read_mesh_file, 0
    count //= 10 if suffix == "vtu" else 1  # each takes a process
    valid, path = originals(suffix, tmp_path), tmp_path / f"damaged.{suffix}"
    for seed in range(count):
        chance = random.Random(seed)
        path.write_bytes(mutated(chance.choice(valid), chance))  # it stays there after a failure
        with suppress(rislab.InputError), warnings.catch_warnings(action="error"):
            read(path, chance)
            results += 1
    assert count / 50 < results < count * 0.9
