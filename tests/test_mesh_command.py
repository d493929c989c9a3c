"""`rislab mesh`."""

import re

import numpy as np
import pytest
from PIL import Image
from support import DATA
from test_mesh_readers import assembly

from rislab.cli import main


def printed(capsys, *words):
    assert main(["mesh", *map(str, words)]) == 0
    return re.sub(" +", " ", capsys.readouterr().out)


@pytest.mark.parametrize("case", ["plain", "quads", "tetrahedra", "hexahedra"])
def test_it_tells_the_size_and_each_group(case, capsys, tmp_path):
    top, picture = 2 + case.endswith("hedra"), tmp_path / "a.png"
    text = printed(capsys, DATA / "meshes" / f"{case}-4.1-text.msh", "--picture", picture)
    assert f"{'Area' if top == 2 else 'Volume'} 2\nBounding box [0, 2] × [0, 1]" in text
    assert "Pieces 1\n" in text
    rows = re.findall(r"^ (\d) \d+ (\S+) (.*)", text, re.MULTILINE)
    groups = [(top, "'steel' or 1"), (top, "'foam' or 2"), (top - 1, "'left side' or 3")]
    assert sorted(rows) == sorted((str(dimension), "1", keys) for dimension, keys in groups)
    red, _, blue = np.array(Image.open(picture).convert("RGB"), dtype=int).T
    assert np.mean(red - blue > 60) > 0.02


def test_it_shows_pieces_and_notes_and_keeps_names_as_text(capsys, tmp_path):
    outside = '*Nset, nset="$\\frac$"\nStrip-1.1\n*Element, type=SPRINGA\n1, Strip-1.3, Strip-2.1\n'
    (path := tmp_path / "a.inp").write_text(assembly(outside=outside, placements=["", "3, 0, 0\n"]))
    with pytest.warns(UserWarning, match="1 SPRINGA"):
        text = printed(capsys, path, "--picture", tmp_path / "a.svg", "--groups", "$\\frac$")
    assert "Cells 4 of the kind quadrilateral, on 12 vertices\nCell size 1 to 1\n" in text
    assert "Pieces 2\n" in text
    assert " 2 2 2 'Strip-2.body'\n" in text


@pytest.mark.parametrize(
    ("words", "named"),
    [
        (["--picture", "a.png", "--groups", "wood"], "no group 'wood'"),
        (["--picture", "none/a.png"], "Cannot write the picture"),
        (["--groups", "steel"], "Give --picture too"),
    ],
)
def test_its_refusals(words, named, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["mesh", str(DATA / "meshes" / "plain.inp"), *words]) == 1
    assert named in capsys.readouterr().err
