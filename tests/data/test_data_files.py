"""Files as testing machines export them."""

import re
import zipfile

import numpy as np
import openpyxl
import pytest

import mvpe_fd as mv
from mvpe_fd.case.expressions.lookup_tables import load_table
from mvpe_fd.data.data_files import Part, read_columns


def read(tmp_path, text, headings=("Time", "Load"), encoding="utf-8", **part):
    (tmp_path / "a.txt").write_text(text, encoding)
    return read_columns(tmp_path / "a.txt", headings, Part(**part))


def rows(sheet):
    return np.transpose([values for _, values in sheet.columns]).tolist()


@pytest.mark.parametrize(
    "text",
    [
        'Time\tLoad\tNote\n-1\t5\t"\n0\t6\t"\n2\t1250\t"\n',
        'Note,Time,Load\nhold,-1,5\n",0,6\n",2,1250\n',
        'Time,Load,Note\n-1,5,"wet\n0,6,\n2,1250,\n',
        'Time,Load,Note\n-1,5,"wet\n0,6,\n2,1250,2"\n',
        'Time,Note,Load\n-1,"wet,\nthen ""dry""",5\n0,,6\n2,,1250\n',
        'Time,Load\n"-1.0","5.0"\n"0.0","6.0"\n"2.0","1,250.0"\n',
        "Time;Load\n-1,0;5\n0;6\n2;1.250,0\n",
        "Time;Load\n-1,0;5\n0;6\n2;1\N{NARROW NO-BREAK SPACE}250\n",
        "Time,Load\n\N{MINUS SIGN}1,5\n0,6\n2,1250\n",
        "Operator,AB\nTime,09:15:00\nLoad,cell 2\n\nTime,Load\n-1,5\n0,6\n2,1250\n",
        "# Load over Time\n# columns: Load gap Time\n# units: N m s\n5 1 -1\n6 1 0\n1250 1 2\n",
        "<DATA>\nTime\tLoad\n-1\t5\n<next>\n0\t6\n2\t1250\n<END>\n",
        "Cycle,1\nTime,Load\ns,N\n-1,5\n0,6\nCycle,2\nTime,Load\ns,N\n2,1250\n",
        "Points:\t1\t2\nData:\tNo.\tTime\tLoad\n\t1\t-1\t5\n\t2\t0\t6\n"
        "Points:\t2\t1\nData:\tNo.\tTime\tLoad\n\t1\t2\t1250\n",
        "Time,Load,Axis\n-1,5,Time\n0,6,Load\n2,1250,Time\n",
    ],
)
def test_the_same_three_rows(text, tmp_path):
    assert rows(read(tmp_path, text)) == [[-1, 5], [0, 6], [2, 1250]]


@pytest.mark.parametrize("micro", ["\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}"])
def test_a_file_from_windows_and_headings_that_are_numbers(micro, tmp_path):
    text = "Time\tDepth (\N{MICRO SIGN}m)\t2\n0\t4\t7\n"
    assert rows(read(tmp_path, text, ["Time", f"Depth ({micro}m)", "2"], "cp1252")) == [[0, 4, 7]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Time\tGap\tLoad\n0\t0,5\t990\n1\t0,7\t1.040\n", "line 3: '1.040' could be"),
        ("Time\tLoad\n0\t990\n1\t1.040\n", "line 3: '1.040' could be"),
        ("Time;Load\n0,5;1.040\n", "line 2: '1.040' could be"),
        ("Time,Load,Remarks,User\n0,5,2,5\n1,0,3,75\n", "line 2: the commas may be decimal"),
        ("Time,Load,Gap,Cell\n0,05,2,5\n", "line 2: the commas may be decimal"),
        ("Time,Load\n0,1\n1,2\nTime,Load\n0,3\n", "line 5: Time starts again.*2 blocks"),
        ("Time,Load\ns,N\n0,1\nTime,Load\ns,kN\n1,3\n", "line 6.*units differ"),
        ("Time,Load\n0,1\nMean,1\n2,3\n", "line 3: Time = 'Mean'"),
        ("Time,Load,Time,Load\n0,1.5,0,2\n", "'Time #2' for the second"),
        (
            "# columns: Time Load\n# units: s N\n0 1\n# columns: Time Load\n# units: s V\n1 2\n",
            "units differ",
        ),
    ],
)
def test_what_is_ambiguous_is_refused(text, message, tmp_path):
    with pytest.raises(mv.InputError, match=message):
        read(tmp_path, text)


def test_a_line_that_is_left_out_is_told(tmp_path):
    (doubt,) = read(tmp_path, "Time,Load\n0,1.5\npaused\n1,2\n").doubts
    assert "line 3: 'paused'" in doubt


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("Time,Load\n0,1\n1,2\n[step]\nTime,Heat\n2,37\n", "'Time Heat' heads other columns"),
        ("Time,Load\ns,N\n0,1\n1,2\ns,mN\n2,3000\n", "'s mN' heads other columns"),
        ("# columns: Time Load\n0 1\n1 2\n# columns: Time Gap\n2 9\n", "heads other columns"),
        ("No.,Time,Load\n1,0,1\n2,1,2\n\nMax,1,2\nSum,1,3\n", "'Max 1 2' is no row of data"),
        ("Time,Load,Gap\n0,1,0.5\n1,2", "line 3: the row ends early"),
    ],
)
def test_other_tables_and_summaries_are_not_taken_for_data(text, warning, tmp_path):
    sheet = read(tmp_path, text)
    assert rows(sheet) == [[0, 1], [1, 2]] and warning in sheet.doubts[0]


def test_specimens_below_and_beside_each_other(tmp_path):
    below = "Time,Load\n0,1\n1,2\n\n0,3\n1,4\n"
    with pytest.raises(mv.InputError, match='line 5: Time starts again.*block = "all"'):
        read(tmp_path, below)
    assert len(rows(read(tmp_path, below, block="all"))) == 4
    beside = read(tmp_path, "Time;Load;Time;Load\n0;1;0;3\n1;2;1;4\n", ["Time #2", "Load #2"])
    assert rows(beside) == rows(read(tmp_path, below, block=2)) == [[0, 3], [1, 4]]


def test_a_block_is_chosen(tmp_path):
    text = "Time,Load\n0,1\n1,2\n<next>\n0,3\nTime,Load\n0,4\n"
    assert [rows(read(tmp_path, text, block=n)) for n in (2, 3)] == [[[0, 3]], [[0, 4]]]
    assert rows(read(tmp_path, text, block=[2, 3])) == [[0, 3], [0, 4]]
    with pytest.raises(mv.InputError, match="block must be from 1 to 3"):
        read(tmp_path, text, block=4)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, content in sheets.items():
        sheet = book.create_sheet(name)
        for row in content:
            sheet.append(row)
        sheet["XFD2"].number_format = "0.0"
    book.save(path)
    return path


def test_a_sheet_is_found_by_its_columns_or_chosen(tmp_path):
    tests = {name: [["Time", "Load"], [0, load]] for name, load in (("left", 1.125), ("right", 2))}
    bath = [["Time", "Heat"], [0, 37]]
    path = workbook(tmp_path / "a.xlsx", bath=bath, left=tests["left"])
    assert rows(read_columns(path, ["Time", "Load"])) == [[0, 1.125]]
    table = {"file": workbook(tmp_path / "b.xlsx", **tests), "columns": ["Time", "Load"]}
    with pytest.raises(mv.InputError, match="left, right all have these columns"):
        load_table("tables.a", table)
    assert [load_table("tables.a", table | {"sheet": s})(0) for s in ("right", 1)] == [2, 1.125]


def test_a_formula_counts_only_with_its_value(tmp_path):
    path = workbook(tmp_path / "a.xlsx", one=[["Time", "Load"], [0, 1], [1, "=B2*3"]])
    with pytest.raises(mv.InputError, match="line 3: Load is a formula without a stored value"):
        read_columns(path, ["Time", "Load"])
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>3</v>", old.read(name)))
    assert rows(read_columns(tmp_path / "b.xlsx", ["Time", "Load"])) == [[0, 1], [1, 3]]
