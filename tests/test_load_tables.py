"""Load histories, and the forms in which their tables are saved."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rislab

TIMES, VALUES = [0, 0.5, 2], [0, -1250.5, 3]
CLEAN = "0,0\n0.5,-1250.5\n2,3\n"
GERMAN = "Prüfung 7, Ø 5 mm\n\nZeit;Kraft\n[s];[µN]\n0;0\n0,5;-1250,5\n\n2;3\n;\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "load.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return rislab.LoadHistory.read(path, **options)

    return read


FORMS = {
    "clean": CLEAN,
    "header": "time,force\n" + CLEAN,
    "comment header": "# time, force\n" + CLEAN + "# end",
    "no last line end": CLEAN.strip(),
    "Windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old Mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned tabs": "0\t\t0\n0.5\t-1250.5\n2\t\t3",
    "spaces": "  0     0\n  0.5  -1250.5 \n  2     3\n",
    "spaces, decimal commas": "0 0\n0,5 -1250,5\n2 3",
    "spaces, all decimal commas": "0,0 0,0\n0,5 -1250,5\n2,0 3,0",
    "comma and space": CLEAN.replace(",", ", "),
    "semicolons": CLEAN.replace(",", ";"),
    "title, units, empty rows": GERMAN,
    "separator line": "sep=;\n0;0\n0,5;-1250,5\n2;3",
    "machine header": "Specimen;7\nArea;12,5;mm²\nDate;2024-03-01\n" + GERMAN + "End of data\n",
    "quoted decimal commas": '"t","F"\n"0","0"\n"0,5","-1250,5"\n"2","3"',
    "thousands": "0;0\n0,5;-1.250,5\n2;3",
    "quoted thousands": '0,0\n0.5,"-1,250.5"\n2,3',
    "typographic": "0;0\n0,5;\u22121\u202f250,5\n2;3",
    "full width": CLEAN.replace("0", "\uff10"),
    "exponents": "0.0E+00 0.0D0\n5.0e-1 -1.2505D+03\n+2. 3",
    "empty columns": ",0,0,,\n,0.5,-1250.5,,\n,2,3,,",
    "remarks": "0,0,start\n0.5,-1250.5,\n2,3,hold",
    "repeated row": CLEAN + "2,3\n",
    "time second": "force,time (s)\n0,0\n-1250.5,0.5\n3,2",
    **{
        encoding: GERMAN.encode(encoding)
        for encoding in (
            "utf-8-sig",
            "utf-16",
            "utf-16-le",
            "utf-16-be",
            "utf-32",
            "cp1252",
            "cp850",
        )
    },
    "mark before data": CLEAN.encode("utf-8-sig"),
    "cp1251": ("Время;Сила\n" + CLEAN.replace(",", ";")).encode("cp1251"),
    "shift-jis": ("時間,荷重\n" + CLEAN).encode("shift-jis"),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_give_the_clean_result(read, form):
    history = read(FORMS[form])
    assert (history.corners.tolist(), history.values.tolist()) == (TIMES, VALUES)


@pytest.mark.parametrize(
    ("content", "line", "named"),
    [
        ("0;0\n1;1.250\n2;3", 2, "decimal"),
        ("0\t0\n1\t1,250\n2\t3", 2, "decimal"),
        ("0;0\n0.5;1,250\n2;3", 2, "decimal"),
        ("0;0\n0,5;1\n2.5;3", 3, "one mark"),
        ("t,F\n0,0,0,0\n0,5,1,5", 2, "more than two columns"),
        ("0,0\n0,5,1\n2,3", 2, "other columns"),
        ("12:00:00;0;0\n12:00:01;1;2", 1, "more than two columns"),
        ("0,0\n1,\n2,3", 2, "not a plain number"),
        ("0,x\n1,1\n2,3", 1, "not a plain number"),
        *((f"t,F\n{bad},0\n1,1\n2,3", 2, "not a plain") for bad in ("NaN", "#REF!", "about 0")),
        ("0,0\n1,1\n,3", 3, "not a plain number"),
        ("0,0\n1,1\n2", 3, "not a plain number"),
        ("0,0\n1,1\n2x,3", 3, "not a plain number"),
        ("0,0\n#N/A,1\n2,3", 2, "not a plain number"),
        ("0,0\n1,nan\n2,3", 2, "not a plain number"),
        ("0,0\n1,1e999\n2,3", 2, "finite"),
        ("0,0\n1,1\nsecond test\n2,3", 3, "not a plain number"),
        ("0,0\n1,1\n1,2", 3, "does not come after"),
        ("t,F\n0,0", 2, "only row"),
        ("t\n0\n1", 2, "no row holds"),
        ("", 1, "no row holds"),
    ],
)
def test_doubt_names_the_line(read, content, line, named):
    with pytest.raises(rislab.InputError, match=f"line {line} .*{named}"):
        read(content)


def test_options_settle_doubt(read):
    assert read("0;0\n1;1.250", decimal=",").values[1] == 1250
    assert read("0;0\n1;1.250", decimal=".").values[1] == 1.25
    table = "No;Time;Stroke;Force\n;s;mm;N\n1;0;0;0\n2;0,5;;7\n3;1;0,2;9"
    for columns in (("time", "Force"), (1, 3)):
        assert read(table, columns=columns)(0.75) == 8
    with pytest.raises(rislab.InputError, match="no single column is 'Load'"):
        read(table, columns=("Time", "Load"))


def test_files_that_are_no_tables(read, tmp_path):
    with pytest.raises(rislab.InputError, match="Export the sheet"):
        read(b"PK\x03\x04 a workbook")
    with pytest.raises(rislab.InputError, match="Cannot read"):
        rislab.LoadHistory.read(tmp_path / "none.csv")


def test_a_history_is_not_extended_silently():
    with pytest.raises(rislab.InputError, match="covers t = 0 to 2"):
        rislab.LoadHistory(TIMES, VALUES)(2.1)


@given(
    values=st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=8),
    dialect=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,"]),
)
def test_any_numbers_survive_any_dialect(tmp_path_factory, values, dialect):
    delimiter, decimal = dialect
    times = np.arange(len(values)) / 4
    rows = (f"{t}|{value!r}" for t, value in zip(times, values, strict=True))
    path = tmp_path_factory.mktemp("table") / "load.txt"
    path.write_text("\n".join(rows).replace(".", decimal).replace("|", delimiter))
    assert rislab.LoadHistory.read(path).values.tolist() == values
