"""Tables as offices, agencies and instruments write them."""

import bz2
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

from splitspcp.formats.tables.table import read_table

VALUES = np.random.default_rng(0).normal(20, 3, (30, 4)).round(2)
FRAME = pd.DataFrame(VALUES, pd.Index([f"site {chr(65 + i)}" for i in range(30)], name="site"), ["a", "b", "c", "d"])


def table_of(tmp_path, text, **options):
    (tmp_path / "t.csv").write_text(text)
    return read_table(tmp_path / "t.csv", **options)


def test_a_world_bank_download(tmp_path):
    rows = [f'"Land {i}","L{chr(65 + i)}","",' + "".join(f'"{v}",' for v in row) for i, row in enumerate(VALUES)]
    head = '"Data Source","World Development Indicators",\n\n"Last Updated Date","2024-06-28",\n\n'
    table = table_of(tmp_path, head + '"Country","Code","1999","2000","2001","2002","2003",\n' + "\n".join(rows))
    assert "header on line 5" in table.findings and table.names[-1] == "2003"
    np.testing.assert_array_equal(table.values, VALUES)


@pytest.mark.parametrize("names", ["1990,2000,2010,2015", "400.5,402.1,410,433.7", "2023,2019,2020,2021"])
def test_a_header_of_numbers(names, tmp_path):
    table = table_of(tmp_path, f"country,{names}\n" + FRAME.to_csv(header=False))
    assert table.names[1:] == names.split(",")
    np.testing.assert_array_equal(table.values, VALUES)


def test_rows_of_rising_numbers_are_no_header(tmp_path):
    assert table_of(tmp_path, pd.DataFrame(np.sort(VALUES)).to_csv(header=False, index=False)).values.shape == (30, 4)


@pytest.mark.parametrize("code", [-200, -999, -9.99, 9999])
@pytest.mark.parametrize("count", [3, 27])
def test_a_code_for_missing(code, count, tmp_path):
    frame = FRAME.copy()
    frame.iloc[:count, 1] = code
    table = table_of(tmp_path, frame.to_csv())
    assert np.isnan(table.values).sum() == count and any(f"coded {code}" in line for line in table.findings)
    assert not np.isnan(table_of(tmp_path, frame.to_csv(), missing="").values).any()
    assert np.isnan(table_of(tmp_path, frame.to_csv(), missing=f"{VALUES[0, 0]}").values[0, 0])


def test_ordinary_round_numbers_are_no_code(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "grade": rng.integers(-1, 2, 300),
            "change": 100 * rng.integers(-3, 9, 300),
            "price": rng.choice([9.99, 19.99, 99.99, 4.5, 12, 30, 60], 300),
            "cold": rng.integers(-12, 20, 300),
        }
    )
    assert not np.isnan(table_of(tmp_path, frame.to_csv(index=False)).values).any()


def test_status_flags_and_censored_cells(tmp_path):
    table = table_of(tmp_path, "geo,class,a,b\nBE,7b,513471676p,<0.5\nDE,8c,12.5 e,BDL\nFR,9b,: c,3\nIT,7d,4,>100\n")
    np.testing.assert_array_equal(table.values, [[513471676, np.nan], [12.5, np.nan], [np.nan, 3], [4, np.nan]])
    assert (
        not table.problems
        and table.censored[0, 1] == (-1, 0.5)
        and table.censored[3, 1] == (1, 100)
        and len(table.censored) == 3
    )


@pytest.mark.parametrize("lower", [("temp", "flow"), (2019, 2020)])
def test_a_merged_header_of_two_rows(lower, tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["site", "Inlet", None, "Outlet", None],
        [None, *lower, *lower],
        *FRAME.reset_index().to_numpy().tolist(),
    ):
        book.active.append(row)
    for cells in ("A1:A2", "B1:C1", "D1:E1"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "t.xlsx")
    table = read_table(tmp_path / "t.xlsx")
    assert table.names == ["site", *(f"{group} {name}" for group in ("Inlet", "Outlet") for name in lower)]
    np.testing.assert_array_equal(table.values, VALUES)


def xls(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for i, row in enumerate([["site", *FRAME], *FRAME.reset_index().to_numpy().tolist()]):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save(path)


def zipped(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.csv", FRAME.to_csv())


def printed(path, frame):
    pages = [
        frame[lo : lo + 10].reset_index().to_string(index=False).replace("\n", "\n" + "-" * 34 + "\n", 1)
        for lo in (0, 10, 20)
    ]
    path.write_text(
        "Plant log\n\n" + "\n\n".join(pages) + "\n\n30 rows selected by the night shift on 2 May 2024\nEnd of report\n"
    )


FILES = {
    "t.xls": xls,
    "t.ods": FRAME.to_excel,
    "t.csv.zip": zipped,
    "t.csv.bz2": lambda p: p.write_bytes(bz2.compress(FRAME.to_csv().encode())),
    "t.csv.xz": lambda p: p.write_bytes(lzma.compress(FRAME.to_csv().encode())),
    "spaced labels.txt": lambda p: printed(p, FRAME.rename(index={"site C": "Ulm", "site D": "St Gallen"})),
    "plain labels.txt": lambda p: printed(p, FRAME.rename(index=lambda name: name.replace(" ", "_"))),
}


@pytest.mark.parametrize("name", FILES)
def test_other_containers(name, tmp_path):
    FILES[name](tmp_path / name)
    table = read_table(tmp_path / name)
    assert table.names == ["site", "a", "b", "c", "d"] and not table.problems
    np.testing.assert_array_equal(table.values, VALUES)
