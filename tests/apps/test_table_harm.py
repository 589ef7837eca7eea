"""`spcp table` leaves correct data alone, and the user has the last word."""

import re

import numpy as np
import pandas as pd
import pytest
import real
from problems import data_file
from scores import log_normal, table_facts
from test_tables import clean_frame, run, table_of

from splitspcp.cli import main


def filled_of(tmp_path):
    return pd.read_csv(tmp_path / "out" / "filled.csv")


@pytest.mark.parametrize("wobble", [0, 3e-4, 3e-3])
def test_smoothly_growing_populations(wobble, tmp_path):
    rng = np.random.default_rng(0)
    rates = rng.normal(0.012, 0.012, (50, 1)) + rng.normal(0, wobble, (50, 12)).cumsum(axis=1) / 3
    people = np.rint(10 ** rng.uniform(5, 8, (50, 1)) * np.exp(rates.cumsum(axis=1))).astype(int)
    frame = pd.DataFrame(people, columns=range(2000, 2012)).assign(land=[f"L{i}" for i in range(50)])
    facts = run(tmp_path, frame)[0]
    assert facts["outliers"] <= 2 and facts["replaced"] == 0


@pytest.mark.parametrize("name", ["philips", "topgear", "stocks", "dposs"])
def test_little_of_a_real_table_is_replaced(name, tmp_path):
    frame = pd.DataFrame(real.real_matrix(name)).add_prefix("c")
    assert table_facts(tmp_path, frame)["replaced"] <= 0.004 * frame.count().sum()


@pytest.mark.parametrize("shape", [(1000, 30), (60, 600)])
def test_log_normal_columns(shape, tmp_path):
    frame = log_normal(*shape)
    facts = table_facts(tmp_path, frame, float_format="%.5g")
    assert facts["filled"] == frame.isna().sum().sum() and facts["replaced"] <= 2
    assert re.search(r"logarithmic scale.* has [1-4] components", str(facts["findings"]))


def test_rows_without_numbers_stay_empty(tmp_path):
    frame = clean_frame(np.random.default_rng(0))[:100].round(2).assign(site=[f"s{i}" for i in range(100)])
    frame.iloc[40, :4] = frame.iloc[41, 0] = np.nan
    facts, _, cleaned = run(tmp_path, frame.to_csv(index=False) + ",,,,\n,,,,\n")
    assert facts["filled"] == 1 and cleaned.iloc[[40, 100, 101], :4].isna().all(axis=None)


@pytest.mark.parametrize("factors", [1, 4])
def test_a_mostly_censored_column_is_predicted(factors, tmp_path):
    rng = np.random.default_rng(0)
    causes = rng.uniform(-1, 1, (300, factors))
    frame = pd.DataFrame(
        10 + np.tile(causes, 4 // factors) * [3, 4, 5, 6] + rng.normal(0, 0.05, (300, 4)), columns=list("abcd")
    )
    truth = 39.5 + 15 * causes.sum(axis=1) / factors**0.75 + rng.normal(0, 0.3, 300)
    frame["e"] = np.where(truth < 42, "<42", truth.round(2).astype(str))
    facts, _, cleaned = run(tmp_path, frame)
    errors = (pd.read_csv(tmp_path / "out" / "low_rank.csv")["e"] - truth)[truth < 42]
    assert np.abs(errors).quantile(0.95) < 1 and facts["outliers"] <= 1 and list(cleaned["e"]) == list(frame["e"])


ROWS = "".join(f"s{i},{2 + i % 5}.5,{30 + i * 7 % 11},0.{4 + i % 6}\n" for i in range(14))


@pytest.mark.parametrize("label", ["LOD", "Detection limit (mg/l)", ""])
def test_a_row_of_detection_limits_is_left_out(label, tmp_path):
    table = table_of(tmp_path, f"sample,Cu,Zn,Cd\n{label},0.1,1,0.05\n{ROWS}")
    assert len(table.values) == 14 and table.problems == ["line 2 is a row of detection limits; it is left out"]
    assert len(table_of(tmp_path, f"sample,Cu,Zn,Cd\nLodz,0.1,1,0.05\n{ROWS}").values) == 15


def test_a_small_code_beside_a_larger_one(tmp_path):
    table = table_of(tmp_path, f"sample,a,b,c\n{ROWS}x,3.5,-9.99,-0.99\n")
    assert np.isnan(table.values[-1, 1:]).all()
    assert table_of(tmp_path, f"sample,a,b,c\n{ROWS}x,3.5,33,-0.99\n").values[-1, 2] == -0.99


def test_a_short_header_shows_its_match_and_like_warnings_are_one(tmp_path):
    (problem,) = table_of(tmp_path, f"a,b,c\n{ROWS}").problems
    assert "3 names over 4 columns" in problem and "no name = s0, a = 2.5, b = 30" in problem
    (problem,) = table_of(tmp_path, f"k,a,b,c\n{ROWS}x,bad,31,0.5\ny,2.5,worse,0.5\n").problems
    assert "'bad'" in problem and "'worse'" in problem


def test_keys_are_never_modelled_or_changed(tmp_path):
    frame, months = clean_frame(np.random.default_rng(0))[:240].round(2), np.arange(240)
    frame = frame.assign(Yr=1990 + months // 12, Mn=1 + months % 12, t=(1990 + (months + 0.5) / 12).round(3))
    frame.loc[100, "t"] = np.nan
    facts, _, cleaned = run(tmp_path, frame)
    assert list(facts["kinds"]) == list("abcd") and np.isnan(cleaned["t"][100])


def test_a_total_still_holds(tmp_path):
    rng = np.random.default_rng(0)
    frame = clean_frame(rng, 1.0)[:300].round(1)
    frame["total"], frame["other"] = frame[["a", "b", "c"]].sum(axis=1).round(1), frame["d"] * 2 + rng.normal(size=300)
    true, gaps = frame.copy(), rng.random(frame.shape) < 0.05
    frame = frame.mask(gaps)
    frame.loc[7] = true.loc[7] + [40, 0, 0, 0, 40, 0]  # rare, but it adds up
    frame.loc[9] = true.loc[9] + [0, 40, 0, 0, 0, 0]
    facts, _, cleaned = run(tmp_path, frame.round(1))
    for table, broken in ((filled_of(tmp_path), [9]), (cleaned, [])):
        assert table.notna().all(axis=None)
        assert np.flatnonzero(np.abs(table[["a", "b", "c"]].sum(axis=1) - table["total"]) > 1e-9).tolist() == broken
    assert cleaned["a"][7] == round(frame["a"][7], 1) and "total = a + b + c" in facts["findings"][-1]


def test_a_close_stays_between_its_low_and_high(tmp_path):
    rng = np.random.default_rng(0)
    paths = 100 + rng.normal(0, 0.3, 400 * 12).cumsum().reshape(400, 12)
    frame = pd.DataFrame({"open": paths[:, 0], "high": paths.max(1), "low": paths.min(1), "close": paths[:, -1]}).round(
        2
    )
    frame.loc[200, ["high", "close"]] += 15
    run(tmp_path, frame.mask(rng.random(frame.shape) < 0.1))
    for name in ("filled", "cleaned"):
        table = pd.read_csv(tmp_path / "out" / f"{name}.csv")
        assert table.notna().all(axis=None)
        assert all(table[column].between(table["low"], table["high"]).all() for column in ("open", "close"))


@pytest.mark.parametrize("turned", [False, True])
def test_gaps_below_detection(turned, tmp_path, capsys):
    rng = np.random.default_rng(0)
    X = rng.normal(25, 2.2, (400, 1)) + rng.normal(0, 0.3, (400, 12))
    X[:8] = 26.5 + rng.normal(0, 0.3, (8, 12)) - 6 * (np.arange(12) >= 6)
    X[rng.normal(21.6, 0.3, X.shape) > X] = np.nan
    frame = pd.DataFrame(X.T if turned else X).round(3).add_prefix("c")
    run(tmp_path, frame)
    assert "--gaps low" in capsys.readouterr().err
    run(tmp_path, frame, "--gaps", "low")
    filled = filled_of(tmp_path).to_numpy().T if turned else filled_of(tmp_path).to_numpy()
    assert -7 < np.mean(filled[:8, 6:] - filled[:8, :6]) < -4.3 and "--gaps low" not in capsys.readouterr().err
    run(tmp_path, log_normal(300, 8))
    assert "--gaps low" not in capsys.readouterr().err


def test_the_review_loop(tmp_path, capsys):
    frame = clean_frame(np.random.default_rng(0))[:200].round(2)
    frame.loc[[10, 20, 30], "a"] += 30
    frame.loc[40, "b"] += 1.8  # clearly off, but by little
    _, listed, cleaned = run(tmp_path, frame.round(2))
    assert dict(zip(listed["line"], listed["replaced"], strict=True)) == {12: True, 22: True, 32: True, 42: False}
    assert filled_of(tmp_path).equals(frame.round(2)) and (cleaned != frame.round(2)).sum().sum() == 3
    page = (tmp_path / "out" / "report.html").read_text()
    assert page.index("outlying cells</h2>") == page.index("</h2>") - len("outlying cells")
    listed["review"] = listed["line"].map({12: "keep", 22: "55,5", 42: "Replace"})
    listed.to_csv(review := tmp_path / "out" / "outliers.csv", index=False, sep=";", decimal=",")
    _, again, new = run(tmp_path, frame.round(2), "--review", str(review))
    assert list(new["a"][[10, 20, 30]]) == [round(frame["a"][10], 2), 55.5, cleaned["a"][30]]
    assert abs(new["b"][40] - frame["b"][40] + 1.8) < 0.6 and set(again["review"].dropna()) == {
        "keep",
        "55,5",
        "Replace",
    }
    assert run(tmp_path, frame.round(2), "--review", str(review))[2].equals(new)
    for change, message in (({"review": "maybe"}, "says 'maybe'"), ({"value": 1.0}, "another table")):
        listed.assign(**change).to_excel(tmp_path / "bad.xlsx", index=False)
        assert main(["table", f"{tmp_path}/t.csv", "-o", f"{tmp_path}/x", "--review", f"{tmp_path}/bad.xlsx"]) == 2
        assert message in capsys.readouterr().err
    assert main(["table", f"{tmp_path}/t.csv", "-o", f"{tmp_path}/x", "--replace", "90"]) == 2


def test_a_curved_relation_does_not_make_errors_of_its_extreme_rows(tmp_path):
    from sklearn.datasets import load_diabetes

    frame = load_diabetes(as_frame=True, scaled=False).frame
    assert table_facts(tmp_path, frame)["replaced"] <= 0.003 * frame.size


def test_a_difference_between_groups_is_not_cleaned_away(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(25, 2, (400, 1)) + rng.normal(0, 0.3, (400, 8))
    X[7, 5:] -= 6
    assert table_facts(tmp_path, pd.DataFrame(X).add_prefix("s").round(2))["outliers"] >= 3
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out" / "cleaned.csv").iloc[7], X[7], atol=0.01)


def test_words_keys_and_summary_rows_stay(tmp_path):
    rng = np.random.default_rng(0)
    frame = clean_frame(rng)[:80].round(2).astype(object)
    frame.iloc[5, 0], frame.iloc[6, 1] = "51.2-53.0", "trace"
    frame.insert(0, "site", [f"s{i}" for i in range(80)])
    frame["Year"], frame["month"] = [198, *rng.integers(1980, 1990, 79)], ["", *rng.integers(1, 13, 79)]
    text = frame.to_csv(index=False) + "Total (all sites),1,,3,4,,\nSD,1,2,3,4,,\nn,80,80,80,80,,\n"
    run(tmp_path, text)
    assert (tmp_path / "out" / "cleaned.csv").read_text() == text


@pytest.mark.parametrize("end", ["r9,1,2,3,\n", "Source: the lab\n"])
def test_a_short_header_is_said_whatever_the_last_line(end, tmp_path):
    text = clean_frame(np.random.default_rng(0))[:40].rename(index="r{}".format).to_csv(index_label=False) + end
    assert "4 names over 5 columns" in run(tmp_path, text)[0]["problems"][0]


def assert_replacements_are_expected(listed, cleaned):
    assert (listed["expected_low"] < listed["expected_high"]).all()
    assert not listed["value"].between(listed["expected_low"], listed["expected_high"]).any()
    replaced = listed[listed["replaced"]]
    written = [cleaned[column][line - 2] for line, column in zip(replaced["line"], replaced["column"], strict=True)]
    np.testing.assert_allclose(replaced["expected"], written, rtol=1e-11)
    assert len(replaced) and replaced["expected"].between(replaced["expected_low"], replaced["expected_high"]).all()


def test_no_order_of_the_water_table_is_a_rule(tmp_path):
    frame = pd.read_csv(data_file("water-treatment.data"), header=None, na_values="?").add_prefix("c")
    facts, listed, cleaned = run(tmp_path, frame)
    assert_replacements_are_expected(listed, cleaned)
    assert "rules" not in facts["findings"][-1]


@pytest.mark.parametrize("seed", range(4))
def test_a_replacement_is_the_expected_value(seed, tmp_path):
    """In counts, percentages at their ceiling, a total, and columns that are in order by chance or by rule."""
    rng = np.random.default_rng(seed)
    frame = clean_frame(rng, 0.5)[:400].round(1)
    z = (frame["a"] - 50) / 4
    frame["total"], frame["count"] = (frame["a"] + frame["b"]).round(1), np.rint(9 + 2 * z + 0.2 * rng.normal(size=400))
    frame["share"] = np.minimum(97 + 3 * z + 0.3 * rng.normal(size=400), 100).round(1)
    frame["apart"] = (frame["c"] + 18 + rng.normal(0, 3, 400)).round(1)
    frame["most"] = (frame["d"] + rng.exponential(2, 400)).round(1)
    frame += (rng.random(frame.shape) < 0.01) * rng.choice([-5, 5], frame.shape) * frame.std().round().to_numpy()
    facts, listed, cleaned = run(tmp_path, frame.round(1))
    assert_replacements_are_expected(listed, cleaned)
    assert "apart" not in facts["findings"][-1]
