"""`filled` and `cleaned` are the user's own file, but for the cells that change."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.chart import LineChart, Reference
from openpyxl.comments import Comment
from openpyxl.styles import Font
from test_tables import SAVED

from splitspcp.cli import main
from splitspcp.formats.tables.copies import write_copy
from splitspcp.formats.tables.numerals import style_of
from splitspcp.formats.tables.table import read_table


def copy_of(tmp_path, content, changes):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    table = read_table(tmp_path / "t.csv")
    write_copy(
        tmp_path / "copy", table, changes, {j: style_of(table.columns[j], table.marks[j]) for j in table.numeric}
    )
    return next(tmp_path.glob("copy.*"))


@pytest.mark.parametrize("name", SAVED)
def test_only_the_changed_cell_differs(name, tmp_path):
    assert copy_of(tmp_path, SAVED[name], {}).read_bytes() == SAVED[name]
    changed = copy_of(tmp_path, SAVED[name], {4: {2: 8.5}})
    old, new = (np.frombuffer(raw, np.uint8) for raw in (SAVED[name], changed.read_bytes()))
    assert len(old) == len(new) and np.count_nonzero(old != new) == 1
    again = read_table(copy_of(tmp_path, SAVED[name], {2: {1: 1.75}, 4: {1: 7.0}}))
    np.testing.assert_array_equal(again.values[1], [1.75, -30.5, 7])


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("encoding", "separator"),
    [("utf-8", ","), ("utf-8-sig", ";"), ("utf-16", "\t"), ("utf-16-le", "|"), ("utf-32", ","), ("cp1252", " ")],
)
def test_a_table_with_nothing_to_replace_comes_back_identical(encoding, separator, end, tmp_path):
    X = np.random.default_rng(0).normal(size=(12, 3)).round(2)
    rows = [["Ort", "Größe", "b", "c"], *([f"K{i}", *map(str, row)] for i, row in enumerate(X))]
    raw = end.join(["# Bericht", "", *map(separator.join, rows), "# Ende"]).encode(encoding)
    (tmp_path / "t.txt").write_bytes(raw)
    assert main(["table", f"{tmp_path}/t.txt", "-o", f"{tmp_path}/out", "-q"]) == 0
    assert [next((tmp_path / "out").glob(f"{name}.*")).read_bytes() for name in ("filled", "cleaned")] == [raw, raw]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (
            'k,a,b\nx,"$1,200.50",3\ny,,4\nz,"$2,000.00",6\n',
            'k,a,b\nx,"$1,200.50",3\ny,"$1,234.50",4\nz,"$2,000.00",6\n',
        ),
        ("k;a;b\nx;1,50 %;3\ny;NA;4\nz;2,25 %;6\n", "k;a;b\nx;1,50 %;3\ny;1234,50 %;4\nz;2,25 %;6\n"),
        (
            'k,a,b\n"x\n-y",1.1e+03,3\n"a,""b",,4\nz,2.5e+03,6',
            'k,a,b\n"x\n-y",1.1e+03,3\n"a,""b",1.2e+03,4\nz,2.5e+03,6',
        ),
        tuple(
            f"k       a  b  c\nx  1000.5  3  1\ny  {cell}  4  2\nz  2000.5  6  5\nw  3000.5  7  1\n"
            for cell in (" " * 6, "1234.5")
        ),
        (
            "k   a     b\nx  10.5   3\ny -99.99  4\nz  20.5   6\n",
            "k   a     b\nx  10.5   3\ny 1234.5  4\nz  20.5   6\n",
        ),
        ('=t\nk,a,b\n"@x",1.5,-3\n+y,,4\n--,2.5,6\n', "'=t\nk,a,b\n\"'@x\",1.5,-3\n'+y,1234.5,4\n--,2.5,6\n"),
    ],
)
def test_a_new_number_is_written_as_its_column_writes_them(before, after, tmp_path):
    assert copy_of(tmp_path, before, {1: {1: 1234.5}}).read_text() == after


def plant_workbook(path):
    """With a title, formulas, styles, a note, a chart and a second sheet."""
    rng, book = np.random.default_rng(0), openpyxl.Workbook()
    sheet = book.active
    sheet.title = "Flows & more"
    for row in (["Plant report"], [], ["day", *"abcde"]):
        sheet.append(row)
    for i, row in enumerate((50 + rng.normal(size=(60, 1)) * [4, 5, 6, 7, 8] + rng.normal(0, 0.2, (60, 5))).round(2)):
        sheet.append([f"d{i}", *row.tolist()])
        for cell in sheet[i + 4][1:]:
            cell.number_format, cell.font = "0.00", Font(italic=True)
    sheet["C10"], sheet["D20"], sheet["E30"] = None, 500, 700
    sheet["D20"].comment = Comment("read by hand", "lab")
    chart = LineChart()
    chart.add_data(Reference(sheet, min_col=2, min_row=4, max_row=63))
    sheet.add_chart(chart, "H3")
    book.create_sheet("Sums")["A1"] = "=SUM('Flows & more'!D4:D63)"
    book.save(path)


def test_a_workbook_keeps_all_else_and_shows_what_changed(tmp_path):
    plant_workbook(tmp_path / "t.xlsx")
    assert main(["table", f"{tmp_path}/t.xlsx", "-o", f"{tmp_path}/out", "-q"]) == 0
    old, filled, new = (
        openpyxl.load_workbook(tmp_path / f"{name}.xlsx") for name in ("t", "out/filled", "out/cleaned")
    )
    for book, wanted in ((filled, {"C10"}), (new, {"C10", "D20", "E30"})):
        cells = [(cell, old.active[cell.coordinate]) for row in book.active for cell in row]
        assert {cell.coordinate for cell, was in cells if cell.value != was.value} == wanted
        assert {cell.coordinate for cell, _ in cells if cell.fill.patternType == "solid"} == wanted
        assert all(cell.font.i == was.font.i and cell.number_format == was.number_format for cell, was in cells)
    assert new.active["E30"].comment.text == "was 700" and new.active["D20"].comment.text == "read by hand\nwas 500"
    assert 30 < new.active["D20"].value < 70 and new["Sums"]["A1"].value == old["Sums"]["A1"].value
    with zipfile.ZipFile(tmp_path / "t.xlsx") as before, zipfile.ZipFile(tmp_path / "out" / "cleaned.xlsx") as after:
        assert before.read("xl/charts/chart1.xml") == after.read("xl/charts/chart1.xml")


def test_a_formula_is_only_listed(tmp_path, capsys):
    plant_workbook(tmp_path / "plain.xlsx")
    with zipfile.ZipFile(tmp_path / "plain.xlsx") as source, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b"<v>700</v>", b"<f>7*100</f><v>700</v>"))
    assert main(["table", f"{tmp_path}/t.xlsx", "-o", f"{tmp_path}/out", "-q"]) == 0
    listed = pd.read_excel(tmp_path / "out" / "outliers.xlsx").set_index("value")
    assert listed["replaced"][500] and not listed["replaced"][700]
    assert openpyxl.load_workbook(tmp_path / "out" / "cleaned.xlsx").active["E30"].value == "=7*100"
    (tmp_path / "review.csv").write_text(f"line,column,review\n30,{listed['column'][700]},replace\n")
    assert main(["table", f"{tmp_path}/t.xlsx", "-o", f"{tmp_path}/again", "--review", f"{tmp_path}/review.csv"]) == 2
    assert "is a formula" in capsys.readouterr().err
