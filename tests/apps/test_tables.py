import contextlib
import csv
import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from problems import planted
from scores import fill_errors, listing_scores

from splitspcp import decompose
from splitspcp.cli import main
from splitspcp.formats.tables.table import read_table

PLAIN = "site,date,Größe,flow,pH\nKöln,2024-01-02,1.5,1200,7.25\nBonn,2024-01-03,,-30.5,NA\n"
PLAIN += "Ulm,2024-01-04,2.25,4100.75,6.5\n"
VALUES = [[1.5, 1200, 7.25], [np.nan, -30.5, np.nan], [2.25, 4100.75, 6.5]]
SEMICOLONS = PLAIN.replace(",", ";")
SAVED = {
    "plain": PLAIN.encode(),
    "bom and crlf": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac lines": PLAIN.replace("\n", "\r").encode(),
    "utf-16 tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": PLAIN.encode("utf-16-be"),
    "cp1252": PLAIN.encode("cp1252"),
    "semicolons": SEMICOLONS.encode(),
    "decimal commas": SEMICOLONS.replace(".", ",").replace("1200", "1.200").replace("4100", "4.100").encode(),
    "thousands": PLAIN.replace("1200", '"1,200"').replace("4100.75", '"$4,100.75"').replace("-30.5", "(30.5)").encode(),
    "declared": ("sep=;\n" + SEMICOLONS).encode(),
    "title and notes": ("Plant report, 2024\n\nby site,,,,\n" + PLAIN + "\nSource: the plant's own log\n").encode(),
    "units": PLAIN.replace("pH\n", "pH\n,,m,l/s,-\n").encode(),
    "empty rows and columns": PLAIN.replace("\n", ",,\n,,,,,,\n").encode(),
    "sparse units": PLAIN.replace("pH\n", "pH\n,,m,,\n").encode(),
    "dashes for units": PLAIN.replace("pH\n", "pH\n,,-,-,-\n").encode(),
    "full-width": PLAIN.replace("1.5", "１．５").encode(),
    "stray byte": PLAIN.encode() + b"# \xff\n",
    "padded": PLAIN.replace(",", " , ").encode(),
    "spaces": PLAIN.replace(",,", ",?,").replace(",", "   ").encode(),
}


def table_of(tmp_path, content, **options):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(tmp_path / "t.csv", **options)


@pytest.mark.parametrize("name", SAVED)
def test_one_table_however_it_was_saved(name, tmp_path):
    table = table_of(tmp_path, SAVED[name])
    np.testing.assert_array_equal(table.values, VALUES)
    assert table.names == ["site", "date", "Größe", "flow", "pH"] and not table.problems
    assert [cell.strip() for cell in table.columns[0]] == ["Köln", "Bonn", "Ulm"]


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("1.5,2\n3,4.5\n", [[1.5, 2], [3, 4.5]]),
        ("1,5;2\n3;4,5\n", [[1.5, 2], [3, 4.5]]),
        ("x\n1,5\n2,25\n7\n", [[1.5], [2.25], [7]]),
        ("land,2001,2002,2003\nA,5,1,7\nB,2,9,4\n", [[5, 1, 7], [2, 9, 4]]),
        (",0,1,2\n0,5,1,7\n1,2,9,4\n", [[5, 1, 7], [2, 9, 4]]),
        ('"a","b"\n"r1",1,2\n"r2",3,5\n', [[1, 2], [3, 5]]),
        ("id,zip,day,v\n71,01067,20240102,3\n12,80331,20240103,4\n", [[3], [4]]),
        ("# made by a logger\n# t a\n?  ?\n1e3  2\n4  5\n", [[np.nan, np.nan], [1000, 2], [4, 5]]),
        ("k,a,b\nx,1,5\ny,2,3\nTotal,3,8\n", [[1, 5], [2, 3]]),
        ("1,2,3\n4,5,6\n7,8,9\n", [[1, 2, 3], [4, 5, 6], [7, 8, 9]]),
    ],
)
def test_headers_and_labels(content, values, tmp_path):
    np.testing.assert_array_equal(table_of(tmp_path, content).values, values)


def test_a_stray_word_is_reported_with_its_place(tmp_path):
    table = table_of(tmp_path, PLAIN.replace("1200", "broken"))
    assert np.isnan(table.values[0, 1]) and "line 2, column 'flow': 'broken'" in table.problems[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a;b\n1,234;5\n2,500;6\n", "line 2, column 'a'.*--decimal"),
        (PLAIN.replace("Bonn", "Bonn, Beuel"), "line 3 has 6 cells"),
        (PLAIN.replace("Köln", '"Köln'), "line 2.*quotation"),
        ("a,b\nx,y\n", "no column of numbers"),
        (b"\x89PNG\r\n\0\0" + bytes(range(256)), "not a text table"),
    ],
)
def test_what_is_ambiguous_names_its_cause(content, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        table_of(tmp_path, content)


def test_water_gaps_are_filled_better_than_by_medians(tmp_path):
    ours, medians = fill_errors(tmp_path, 0)
    assert ours < 0.85 * medians


def write_workbook(frame, path):
    book = openpyxl.Workbook()
    for row in [["A title"], [], list(frame), *frame.astype(object).where(frame.notna(), None).values.tolist()]:
        book.active.append(row)
    book.active["A9"].data_type = "s"
    book.save(path)


KINDS = {
    "csv": (
        lambda f, p: f.to_csv(p, index=False, sep=";", decimal=","),
        lambda p: pd.read_csv(p, sep=";", decimal=","),
    ),
    "parquet": (pd.DataFrame.to_parquet, pd.read_parquet),
    "xlsx": (write_workbook, pd.read_excel),
}


@pytest.mark.parametrize("kind", KINDS)
def test_end_to_end(kind, tmp_path, capsys):
    (write, read), units = KINDS[kind], np.geomspace(1e-3, 1e4, 20)
    X, L = planted(150, 20, 2, noise=0.02, outliers=0)
    X[5, 3], X[9, 7] = X[5, 3] + 30, np.nan
    frame = pd.DataFrame((X + 50) * units, columns=["<script>" if j == 3 else f"$c_{j}^" for j in range(20)])
    frame.insert(0, "name", ["=1+1" if i == 5 else f"r{i}" for i in range(150)])
    frame["constant"], frame["when"] = 4, pd.date_range("2024-01-01", periods=150)
    write(frame, tmp_path / f"t.{kind}")
    assert main(f"table {tmp_path}/t.{kind} -o {tmp_path}/out --json".split()) == 0
    assert json.loads(capsys.readouterr().out)["filled"] == 1
    low, sparse, outliers = (read(tmp_path / "out" / f"{name}.{kind}") for name in ("low_rank", "sparse", "outliers"))
    assert (
        list(low) == list(frame)
        and (low["constant"] == 4).all()
        and (pd.to_datetime(low["when"]) == frame["when"]).all()
    )
    assert np.abs(low.iloc[:, 1:21].to_numpy() / units - 50 - L).mean() < 0.03
    assert sparse["<script>"][5] == pytest.approx(30 * units[3], rel=0.02)
    assert list(outliers.iloc[0][["row", "column"]]) == ["'=1+1" if kind == "csv" else "=1+1", "<script>"]
    page = (tmp_path / "out" / "report.html").read_text()
    assert "<script>" not in page and "&lt;script&gt;" in page
    if kind == "xlsx":
        assert openpyxl.load_workbook(tmp_path / "out" / "low_rank.xlsx").active["A7"].data_type == "s"
    assert main(f"decompose {tmp_path}/t.{kind} -o {tmp_path}/matrix --json --tol 1e-2".split()) == 0
    assert json.loads(capsys.readouterr().out)["shape"] == [150, 21]


def test_labels_that_are_no_formula_stay_as_they_are(tmp_path):
    labels = ["-", "007", "a=b", "-3", "x, y"]
    with (tmp_path / "t.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["code", "a", "b"], *([label, i * i, 7 - i] for i, label in enumerate(labels))])
    assert main(f"table {tmp_path}/t.csv -o {tmp_path}/out".split()) == 0
    assert [row[0] for row in csv.reader((tmp_path / "out" / "low_rank.csv").read_text().splitlines())][1:] == labels


def run(tmp_path, frame, *flags):
    """The facts, the listed cells and the cleaned table."""
    frame.to_csv(tmp_path / "t.csv", index=False) if hasattr(frame, "to_csv") else (tmp_path / "t.csv").write_text(
        frame
    )
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main(["table", f"{tmp_path}/t.csv", "-o", f"{tmp_path}/out", "--force", "--json", "-q", *flags]) == 0
    return json.loads(out.getvalue()), *(
        pd.read_csv(tmp_path / "out" / f"{name}.csv") for name in ("outliers", "cleaned")
    )


def clean_frame(rng, noise=0.2):
    return pd.DataFrame(
        50 + rng.normal(size=(1000, 1)) * [4, 5, 6, 7] + rng.normal(0, noise, (1000, 4)), columns=list("abcd")
    )


def with_other_kinds(frame, rng):
    return frame.assign(skewed=rng.lognormal(size=1000), flag=1 * (rng.random(1000) < 0.3))


def test_a_clean_table_lists_next_to_nothing(tmp_path):
    rng = np.random.default_rng(0)
    frame = clean_frame(rng)
    assert len(run(tmp_path, frame)[1]) <= 3 and len(run(tmp_path, with_other_kinds(frame, rng))[1]) <= 3


@pytest.mark.slow
def test_most_cells_that_are_off_by_six_sigma_are_found(tmp_path):
    """Its own noise and the other columns' leave 6% of such cells within 3.5σ of even the true model's prediction."""
    found, others = [], 0
    for rng in map(np.random.default_rng, range(20)):
        frame = with_other_kinds(clean_frame(rng), rng)
        cells = list(zip(rng.choice(1000, 10, replace=False), rng.choice(list("abcd"), 10), strict=True))
        for cell in cells:
            frame.loc[cell] += 6 * 0.2 * rng.choice([-1, 1])
        _, listed, cleaned = run(tmp_path, frame)
        named = set(zip(listed["line"] - 2, listed["column"], strict=True))
        found += [cell in named for cell in cells]
        others += len(named - set(cells))
        assert (~np.isclose(cleaned, frame, rtol=1e-12, atol=0)).sum() == listed["replaced"].sum()
    assert np.mean(found) >= 0.8 and others <= 0.0006 * 20 * frame.size


def test_spoiled_cells_of_the_water_table(tmp_path):
    found, others, worst_column, replaced = listing_scores(tmp_path, 0)
    assert found >= 0.9 and replaced >= 0.8 and others < 0.02 and worst_column < 0.1


def test_gaps_take_only_values_that_their_column_can(tmp_path):
    rng = np.random.default_rng(0)
    frame = clean_frame(rng)
    z = (frame["a"] - 50) / 4
    frame["count"], frame["size"] = rng.poisson(np.exp(1 + z / 2)), np.exp(z + rng.normal(0, 0.2, 1000))
    frame["rain"], frame["open"] = np.where(z > 0.5, rng.lognormal(size=1000), 0), np.where(z > 0, "Yes", "No")
    gaps = rng.random(1000) < 0.1
    facts, listed, cleaned = run(tmp_path, frame.mask(np.outer(gaps, np.arange(8) > 3)))
    assert [facts["kinds"][name].split(",")[0] for name in frame.columns[4:]] == [
        "count",
        "positive",
        "mostly zero",
        "yes/no",
    ]
    assert (
        (cleaned["count"] % 1 == 0).all()
        and (cleaned[["count", "size", "rain"]] >= 0).all(axis=None)
        and len(listed) <= 5
    )
    assert (
        (cleaned["open"] == frame["open"])[gaps].mean() > 0.9 < ((cleaned["rain"] > 0) == (z > 0.5))[gaps].mean() + 0.05
    )
    assert np.median(np.abs(np.log(cleaned["size"] / frame["size"]))[gaps]) < 0.25


def test_a_row_that_is_off_as_a_whole(tmp_path):
    X = planted(300, 12, 2, noise=0.05, outliers=0)[0]
    X[40] += np.random.default_rng(0).normal(0, 2, 12)
    facts, listed, _ = run(tmp_path, pd.DataFrame(X).rename(columns="c{}".format))
    assert facts["outlying_rows"] == 1 and list(pd.read_csv(tmp_path / "out" / "outlying_rows.csv")["line"]) == [42]
    assert len(listed) <= 1  # the row is a finding, and its cells are judged by its own noise


def test_a_long_table_is_pivoted_and_written_back_long(tmp_path):
    X = planted(120, 8, 1, noise=0.05, outliers=0)[0] + 20
    X[30, 2] += 3
    wide = pd.DataFrame(X, pd.date_range("2024", periods=120, name="date"), [f"s{j}" for j in range(8)])
    long = wide.reset_index().melt("date", var_name="sensor").sample(frac=0.95, random_state=1)
    _, listed, cleaned = run(tmp_path, long)
    assert list(listed["column"]) == ["s2"] and listed["row"][0] == "2024-01-31"
    assert list(cleaned["sensor"]) == list(long["sensor"]) and (~np.isclose(cleaned["value"], long["value"])).sum() == 1


@pytest.mark.parametrize("flags", [(), ("--period", "7")])
def test_a_single_series_is_folded_by_its_period(flags, tmp_path):
    rng, days = np.random.default_rng(0), np.arange(227)
    values = 100 + 0.05 * days + np.array([0, 9, 11, 10, 7, -25, -30])[days % 7] + rng.normal(0, 1, 227)
    values[[20, 111, 200]] += 20  # within the series' own range
    frame = pd.DataFrame({"day": pd.date_range("2024", periods=227), "visits": values}).drop([50, 51])
    facts, listed, _ = run(tmp_path, frame, *flags)
    assert facts["period"] == 7 and set(listed["value"].round(6)) == set(values[[20, 111, 200]].round(6))


def test_a_mostly_censored_column_hides_nothing(tmp_path):
    frame = clean_frame(np.random.default_rng(0))[:200]
    frame["lead"] = ["<0.5", "BDL", "<LOD", "< 0.5"] * 48 + ["0.7", "1.1", "0.6", "900", "0.9", "2", "0.8", ""]
    facts, listed, cleaned = run(tmp_path, frame)
    assert list(listed["value"]) == [900] and facts["filled"] == 1 and list(cleaned["lead"][:2]) == ["<0.5", "BDL"]
    assert pd.read_csv(tmp_path / "out" / "low_rank.csv")["lead"][:192].max() <= 0.5


def test_a_given_lambda_solves_the_convex_problem(tmp_path):
    X = planted(80, 10, 2, noise=0.1)[0]
    facts = run(tmp_path, pd.DataFrame(X).rename(columns="c{}".format), "--lam-s", "0.2")[0]
    centre = np.median(X, axis=0)
    scaled = (X - centre) / (1.4826 * np.median(np.abs(X - centre), axis=0))
    assert facts["converged"] and facts["objective"] == pytest.approx(decompose(scaled, lam_s=0.2).objective, rel=1e-4)
