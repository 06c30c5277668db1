"""Files of measurements as machines and spreadsheets save them. No row of data is left out."""

import datetime
import zipfile

import openpyxl
import pytest

import mvpe_fd as mv
from mvpe_fd.case.history_columns import history_columns
from mvpe_fd.data.data_files import read_columns
from mvpe_fd.data.measurements import read_measurements


def text_file(folder, *lines):
    (folder / "a.csv").write_text("\n".join(lines), encoding="utf-8")
    return folder / "a.csv"


def workbook(folder, rows, shown_as=None, edit=lambda name, xml: xml):
    """`edit` may change the XML of each part."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell in book.active["B"][1:] if shown_as else ():
        cell.number_format = shown_as
    book.save(folder / "plain.xlsx")
    with (
        zipfile.ZipFile(folder / "plain.xlsx") as plain,
        zipfile.ZipFile(folder / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as edited,
    ):
        for name in plain.namelist():
            edited.writestr(name, edit(name, plain.read(name).decode()))
    return folder / "a.xlsx"


def measured(path):
    data = read_measurements(path, history_columns(mv.load_case("paper"), 2), 1e6)
    return data.t.tolist(), data.values["volume"].tolist(), " ".join(data.notes)


def columns(path, *wanted):
    return [values.tolist() for _, values in read_columns(path, wanted).columns]


@pytest.mark.parametrize(
    ("lines", "note"),
    [
        (["t,volume", "#VALUE!,#VALUE!", "0,2", "60,3"], "line 2: '#VALUE! #VALUE!' has a formula"),
        (["t,volume", "0,2", "#REF!,#REF!", "60,3"], "line 3: '#REF! #REF!' has a formula"),
        (["T (°C),Time (s),volume", "37,0,2", "38,60,3"], "derivative: T (°C)"),
        (["t,volume,Note", "0,2,4 h fasted", "60,3,37"], "derivative: Note"),
        (["Day,t,volume", "2020-01-31,0,2", "2020-02-01,60,3"], "derivative: Day"),
        (["t,volume", "00:00:00,2", "0:01:00.0,3"], "read as seconds."),
        (["t;volume", "23:59:30,5;2", "00:00:30,5;3"], None),
        (["time,volume", "14:10:30,2", "14:11:30,3"], "seconds from the first row"),
        (["t,volume", "2020-01-31T23:59:30Z,2", "2020-02-01T01:00:30+01:00,3"], "first row"),
        (["t,volume", "0,200%", "60,300 %"], "5% is 0.05"),
    ],
)
def test_a_file_that_is_read_with_a_note(lines, note, tmp_path):
    *found, notes = measured(text_file(tmp_path, *lines))
    assert found == [[0, 60], [2, 3]] and (note or "first row") in notes


def test_rows_that_start_with_a_label(tmp_path):
    path = text_file(tmp_path, "Phase,t,F", "Rows:,3", "Load:,0,5", "Load:,1,6", "Hold,2,7")
    assert columns(path, "t", "F") == [[0, 1, 2], [5, 6, 7]]


@pytest.mark.parametrize("lines", [["0,9,5", "1,9,6"], ["t;a;F", "0,0;9;5,0", "1,0;9;6,0"]])
def test_columns_by_number(lines, tmp_path):
    path = text_file(tmp_path, *lines)
    assert columns(path, 1, 3) == [[0, 1], [5, 6]]
    table = {"tables.F": {"file": path, "columns": [1, 3]}, "load.fluid_source": "1e-3 * F(t)"}
    assert mv.Simulation(mv.load_case("paper", table))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["T (K),volume", "310,2"], "no header row has a column 't'"),
        (["0,2", "1,3"], "give the columns by number"),
        (["t,volume", "0,5%", "20,7"], "has percentages, but also '7'"),
        (["t,volume", "0:00:10,2", "20,3"], "both plain numbers and the times of a clock"),
        (["t,volume", "0,2", f"1,{'1' * 20000}x"], r"'1{100}…', in column 2"),
        (["PK\3\4\0\0"], "a zip archive, and not text. Export it"),
    ],
)
def test_a_file_that_is_refused(lines, message, tmp_path):
    with pytest.raises(mv.InputError, match=message):
        measured(text_file(tmp_path, *lines))


def test_a_workbook_keeps_its_numbers_times_and_percentages(tmp_path):
    rows = [["t", "volume"], [datetime.time(9, 0), 1.125], [datetime.time(9, 1), "1.200,5"]]
    assert measured(workbook(tmp_path, rows))[:2] == ([0, 60], [1.125, 1200.5])
    rows = [["t", "volume"], [datetime.timedelta(hours=30), 0.05]]
    *found, notes = measured(workbook(tmp_path, rows, "0.0%"))
    assert found == [[108000], [0.05]] and "5% is 0.05" in notes


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<v />", "<v>0</v>", "a formula without a stored value"),
        ("schemas.openxmlformats.org/spreadsheetml/2006", "purl.oclc.org/ooxml", "Strict Open XML"),
        ("</sheetData>", '<row r="900000000"/></sheetData>', "limit of 1,048,576 rows"),
        ("</sheetData>", None, "unpacks to more than the limit of 50 MB"),
    ],
)
def test_a_workbook_that_is_refused(old, new, message, tmp_path):
    def edit(name, xml):
        return xml.replace("<v></v>", "<v />").replace(old, new or " " * 60_000_000 + old)

    with pytest.raises(mv.InputError, match=message):
        measured(workbook(tmp_path, [["t", "volume"], [1, "=2*A2"]], edit=edit))
