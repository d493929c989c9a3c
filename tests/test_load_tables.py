"""Load histories, and the forms in which their tables are saved."""

import io
import itertools
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import execute, spring

import rislab
from rislab.input.text import TEXT_LIMIT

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
        ("0,0\n1,1\n1,2", 3, 'does not come after.*equal_times="merge".*equal_times="step"'),
        ("t,F\n0,0\n1,1\nt,F\n0,0\n1,2", 5, "does not come after"),
        ("t,F\n0,0\n1,1\nF,t\n2,2", 4, "not a plain number"),
        ("t,F\n0,0", 2, "only row"),
        ("t,F\n0,0\n#REF!,#REF!\n2,3", 3, "not a plain number"),
        ("t,F\n0,0\n1,1\n#FORMULA!,#FORMULA!", 4, "value is not stored"),
        ("0 0 N\n1 500 N\n2 1.5 kN", 3, "unit changes from N"),
        ("t,F\n00:00:00,0\n00:00:30,5", 2, "clock"),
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


def assert_clean(history):
    assert (history.corners.tolist(), history.values.tolist()) == (TIMES, VALUES)


def test_a_heading_block_that_repeats(read):
    head = "Logged at\t{}\ts\nClock\tLoad\tGap\ns\tN\tmm\n"
    blocks = [head.format(0.5), "0\t0\t7\n0.5\t-1250.5\t8\n\n", head.format(12), "2\t3\t9\n"]
    assert_clean(read("".join(blocks), columns=("Clock", "Load")))


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("longer", [1, 9])
def test_specimens_side_by_side(read, delimiter, longer):
    short, long = CLEAN.split(), [f"{k},{k * k}" for k in range(3 + longer)]
    for left, right, own, other in ((short, long, 0, 2), (long, short, 2, 0)):
        rows = (f"{a},{b}" for a, b in itertools.zip_longest(left, right, fillvalue=","))
        for lines in (rows := list(rows), [row.rstrip(",") for row in rows]):
            text = "\n".join(["No. A,,No. B,", "Time,Load,Time,Load", *lines]).replace(
                ",", delimiter
            )
            assert_clean(read(text, columns=(own, own + 1)))
            assert read(text, columns=(other, other + 1)).values[-1] == (2 + longer) ** 2
    with pytest.raises(rislab.InputError, match=r"no single column is 'Time'. Give one of .0, 2."):
        read(text, columns=("Time", "Load"))


@pytest.mark.parametrize(
    ("page", "time", "force"),
    [
        ("cp1250", "Čas", "Zatížení"),
        ("cp852", "Idő", "Erő"),
        ("cp1251", "Время", "Сила"),
        ("koi8_r", "Время", "Сила"),
        ("cp1253", "Χρόνος", "Δύναμη"),
        ("cp850", "Größe", "Prüfkraft"),
        ("shift_jis", "時間", "荷重"),
        ("gbk", "时间", "载荷"),
        ("euc_kr", "시간", "하중"),
    ],
)
def test_headings_in_any_code_page(read, page, time, force):
    text = f"{force};n;{time}\r\n0;1;0\r\n-1250,5;2;0,5\r\n3;3;2\r\n"
    assert_clean(read(text.encode(page), columns=(time, force)))


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def test_workbooks(read):
    rows = [
        ["Test 7"],
        [],
        [None, "Time", "Force\nN"],
        *([None, *row] for row in zip(TIMES, VALUES, strict=True)),
    ]
    assert_clean(read(workbook(Data=rows)))
    both = workbook(Notes=[[0, 1.234], [1, 5.678]], Data=rows)
    assert_clean(read(both, sheet="Data"))
    assert read(both, sheet="Notes").values.tolist() == [1.234, 5.678]
    for sheet in (None, "Date"):
        with pytest.raises(rislab.InputError, match="Give sheet=, one of .*'Notes', 'Data'"):
            read(both, sheet=sheet)
    with pytest.raises(rislab.InputError, match="line 2 .*not a plain number"):
        read(workbook(Data=[[0, 0], [1, "=1+1"], [2, 3]]))  # a formula that was never computed


def test_equal_times_and_a_late_start(read):
    assert_clean(read("0,-1\n0,1\n0.5,-1250.5\n2,3", equal_times="merge"))
    late = "10,0\n10.5,-1250.5\n12,3"
    assert_clean(read(late, shift=True))
    with pytest.raises(rislab.InputError, match="shift=True"):
        rislab.solve(spring(read(late)), 11.0)


def test_a_step_in_the_load_is_a_jump(read):
    history = read("0,0\n1,0.5\n1,2\n1,4\n2,5", equal_times="step")
    assert [history(t) for t in (0.5, 1, 1.5)] == [0.25, 0.5, 4.5]
    run = rislab.solve(spring(history, corners=history.corners), 2.0)
    (jump,) = run.jumps
    assert jump.t == pytest.approx(1, abs=1e-6)
    assert run.at(s=jump.s_end).z[0] == pytest.approx(3, abs=1e-5)
    assert run.z[-1, 0] == pytest.approx(4)


@given(steps=st.lists(st.floats(-1, 1), min_size=2, max_size=200), tolerance=st.floats(0, 2))
def test_thinning_keeps_near_all_rows_and_keeps_reversals(tmp_path_factory, steps, tolerance):
    values, path = np.cumsum(steps), tmp_path_factory.mktemp("table") / "load.csv"
    path.write_text("".join(f"{k},{value}\n" for k, value in enumerate(values)))
    thin = rislab.LoadHistory.read(path, thin=tolerance)
    assert np.abs([thin(k) - value for k, value in enumerate(values)]).max() <= tolerance + 1e-12
    for sign in (1, -1):
        top = np.argmax(sign * values)
        if sign * values[top] - np.min(sign * values[top:]) > tolerance:
            assert values[top] in thin.values


@pytest.mark.slow
def test_a_million_rows(read):
    times = np.arange(1_000_000) / 1000
    values = abs(times % 200 - 100) + np.random.default_rng(0).uniform(-0.01, 0.01, len(times))
    text = "Zeit;Kraft\n" + "\n".join(map("{:.3f};{:.4f}".format, times, values)).replace(".", ",")
    with pytest.warns(UserWarning, match="1,000,000 corners.*thin="):
        np.testing.assert_allclose(read(text).values, values, atol=5.1e-5)
    corners = read(text, thin=0.03).corners
    assert len(corners) <= 13
    assert set(corners.round(1)) == set(range(0, 1001, 100))


def test_what_is_too_large_or_endless_is_refused(read, tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(TEXT_LIMIT + 1)
    with zipfile.ZipFile(
        tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as archive:
        archive.write(tmp_path / "huge.csv", "sheet.xml")
    for path in (tmp_path / "huge.csv", tmp_path / "packed.xlsx", "/dev/zero"):
        with pytest.raises(rislab.InputError, match="more than 200 MB"):
            rislab.LoadHistory.read(path)
    for text in ("\n" * 5_000_001, "0," * 50_001):
        with pytest.raises(rislab.InputError, match="5,000,000 lines of 100,000 characters"):
            read(text)


LOG = "0,0\n1,4.5\n2,1.5\n3,2\n"
NUMBERED = "".join(f"{k},{row}\n" for k, row in enumerate(LOG.split(), 1))


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("Mass,4100\n\nDay,Time,Force\nd,s,kN\n" + NUMBERED, ("Time", "Force")),
        ("Mass,4100\n\nDay,Time,Force\n" + NUMBERED, (1, 2)),
        (
            "No,Width,Depth\n" + "1,12.5,3.5\n" * 9 + "\nNo,Time,Force\n" + NUMBERED,
            ("Time", "Force"),
        ),
        (
            "No,Time,Force,Area\n1,3,2,9\n\n1,Time,Force\n," + LOG.replace("\n", "\n,"),
            ("Time", "Force"),
        ),
        ("No,Time,Force,Area\n1,3,2,9\n\n1,Time,Force\n," + LOG.replace("\n", "\n,"), (1, 2)),
        ("Width,Depth\n12.5,3.5\n\nTime,Force\n" + LOG, None),
        (NUMBERED + "Total,6,8\n", (1, 2)),
        (NUMBERED + "\nMean,1.5,2\nMax,3,4.5\n", (1, 2)),
        (NUMBERED.replace("3,2,", "Subtotal,1,4.5\n3,2,"), (1, 2)),
        (NUMBERED + "Yhteensä,6,8\n", (1, 2)),
        (NUMBERED + ",6,8\n", (1, 2)),
        (LOG + "Total,8\n", None),
        ("a,0,0\nmax,1,4.5\nmean,2,1.5\nmin,3,2\n", (1, 2)),
        ("1;2;3\nt;F\n0;0\n1;4.5;7\n2;1.5\n3;2\n", (0, 1)),
        (LOG.replace("3,2", "3,2,total"), None),
        (LOG.replace("\n", "\n" * 20_000), None),
        ("% Time (s)   Axial Force\n" + LOG.replace(",", "   "), ("Time (s)", "Axial Force")),
        *((f"Load,{time}\n0,0\n4.5,1\n1.5,2\n2,3", None) for time in ("Test time [s]", "Prüfzeit")),
        (LOG + "\n6,8\n", None),
        (f"Rate,5\nWidth,10\n\n{LOG}\nPeak force,4\n", (None, 1)),
        ("Specimen,Max\n1,500\n2,600\n\nNo,Time,Force\n" + NUMBERED, (None, "Force")),
        ("A,B\n" + LOG + "4,\n", (None, "B")),
        ("Strain\n0\n4.5\n1.5\n2\n", (None, "strain")),
        ("0\n4,5\n1,5\n2\n", (None, 0)),
        ("No,Time,Force\n" + NUMBERED + "Sum,6,8\n", (None, "Force")),
    ],
    ids=lambda value: str(value)[:16],
)
def test_the_log_is_found_among_what_stands_round_it(read, content, columns):
    history = read(content, columns=columns)
    assert (history.corners.tolist(), history.values.tolist()) == ([0, 1, 2, 3], [0, 4.5, 1.5, 2])


@pytest.mark.parametrize(
    "content",
    [
        '"time"\t"force"\n"1"\t0\t5\n"2"\t0.5\t6',
        "time,force\n0,0,5\n1,0.5,6",
        "time,force\n0,0,0\n5,2,5",
    ],
)
def test_headings_that_may_be_shifted_are_not_trusted(read, content):
    with pytest.raises(rislab.InputError, match="line 1 .*fewer headings than columns"):
        read(content, columns=("time", "force"))
    assert read("time,force\n0,1,9\n0.5,2,9", columns=("time", "force")).values[1] == 2


def test_sums_that_look_like_any_row_get_a_warning(read):
    with pytest.warns(UserWarning, match="line 5 .*holds the sums"):
        assert read(LOG + "6,8\n").values[-1] == 8


def test_doubt_about_a_table_without_times(read):
    with pytest.raises(rislab.InputError, match=r"columns=\(None, 0\)"):
        read("0\n1\n2\n")
    with pytest.raises(rislab.InputError, match="decimal mark, or may part two columns"):
        read("0,0\n4,5\n", columns=(None, 0))
    for mark, last in {",": 4.5, ".": 4}.items():
        assert read("0,0\n4,5\n", columns=(None, 0), decimal=mark).values[-1] == last
    with pytest.raises(rislab.InputError, match="line 3 .*not a plain number"):
        read("A,B\n0,0\n1,\n2,3\n", columns=(None, "B"))
    with pytest.raises(rislab.InputError, match="decimal mark, or may part two columns"):
        read("A,B\n0,0\n1,2\n3,\n4,\n", columns=(None, 0))
    assert read("A B\n1 100\n2 250\n4 300\n", columns=(None, 0)).values.tolist() == [1, 2, 4]
    for lost in ("0\n#N/A\n2\n", "#DIV/0!\n1\n2\n", "0\nx\n2\n", "0\n1\nnan\n"):
        with pytest.raises(rislab.InputError, match="not a plain number"):
            read(lost, columns=(None, 0))


@pytest.mark.parametrize(
    ("cell", "named"), [("=2*C2", "value is not stored"), ("#DIV/0!", "more than two")]
)
def test_a_column_without_values_is_not_passed_over(read, cell, named):
    rows = [("time", "force", "stroke"), *((k, cell, k % 2) for k in range(3))]
    with pytest.raises(rislab.InputError, match=f"line 2 .*{named}"):
        read(workbook(Data=rows))
    with pytest.raises(rislab.InputError, match="line 2 "):
        read(workbook(Data=rows), columns=("time", "force"))
    assert read(workbook(Data=rows), columns=("time", "stroke")).values.tolist() == [0, 1, 0]


def test_a_formatted_cell_far_below_the_data(read):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in zip(TIMES, VALUES, strict=True):
        book.active.append(row)
    book.active.cell(100_000, 1).number_format = "0.0"
    book.save(content)
    assert_clean(read(content.getvalue()))


READING = """
import resource, sys, psutil, rislab
if len(sys.argv) > 2:
    limit = psutil.Process().memory_info().vms + int(sys.argv[2])
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
try:
    print(rislab.LoadHistory.read(sys.argv[1], columns=(0, 1), thin=0.5).corners[-1])
except rislab.InputError as error:
    print(error)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
"""


@pytest.mark.slow
def test_a_table_of_90_mb_takes_under_1_gb_and_a_lack_of_memory_is_named(tmp_path):
    count, path = 4_900_000, tmp_path / "log.csv"
    with path.open("w") as file:
        file.write("Zeit;Kraft in µN €\n")
        file.writelines(
            f"{k // 100},{k % 100:02};{k // 1000},{k % 99991:05}\n" for k in range(count)
        )
    assert path.stat().st_size > 90e6
    end, peak = execute(sys.executable, "-c", READING, path).stdout.split()
    assert float(end) == (count - 1) / 100
    assert int(peak) < 1e9
    assert "not enough memory" in execute(sys.executable, "-c", READING, path, 150_000_000).stdout
