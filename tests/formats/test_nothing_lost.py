"""What was acknowledged stays: updates, reviews, and the meaning of a store or of a history's file."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from files import assert_same, read, spcp
from launch import BIN, finish, start
from problems import planted

from splitspcp import fit, load
from splitspcp.api import stored
from splitspcp.api.answers import monitoring
from splitspcp.cli import program
from splitspcp.formats import output

STORED = Path(__file__).parents[1] / "stored"
X = 20 + planted(900, 8, 2, noise=0.1, outliers=0)[0]
FRAME = pd.DataFrame(X.round(3)).add_prefix("c")


def test_updates_at_once_are_all_kept(tmp_path):
    fit(X[:600]).save(tmp_path / "model", data=False)
    for i in range(3):
        np.save(tmp_path / f"{i}.npy", X[600 + 100 * i :][:100])
    command = "update", "model", "-o", "model", "--force"
    for job in [start(BIN / "spcp", *command[:2], f"{i}.npy", *command[2:], cwd=tmp_path) for i in range(3)]:
        finish(job)
    assert load(tmp_path / "model").shape[0] == 900 and not list(tmp_path.glob(".*"))


@pytest.mark.parametrize(("module", "step"), [(monitoring, "updated"), (Path, "rename")])
def test_an_update_that_another_overtakes(module, step, tmp_path, monkeypatch):
    """While it computes, and between its last look at the model and its rename."""
    FRAME[:600].to_csv(tmp_path / "old.csv", index=False)
    FRAME[600:700].to_csv(tmp_path / "new.csv", index=False)
    spcp("table", tmp_path / "old.csv", "-o", tmp_path / "out")
    command, plain = (
        ("update", tmp_path / "out", tmp_path / "new.csv", "-o", tmp_path / "out/model", "--force"),
        getattr(module, step),
    )

    def overtaken(first, *args, **options):
        if step == "updated" or first.name == "model":
            monkeypatch.undo()
            assert spcp(*command) == 0
        return plain(first, *args, **options)

    monkeypatch.setattr(module, step, overtaken)
    assert spcp(*command) == 0 and load(tmp_path / "out/model").shape[0] == 800


def test_an_output_that_appears_at_the_last_moment_is_not_replaced_unasked(tmp_path, monkeypatch):
    swap = output._swap

    def late(path, *args):
        monkeypatch.undo()
        fit(X[:100]).save(path)
        swap(path, *args)

    monkeypatch.setattr(output, "_swap", late)
    with pytest.raises(OSError):
        fit(X).save(tmp_path / "out")
    assert load(tmp_path / "out").shape[0] == 100


def test_a_store_that_is_replaced_while_it_loads_is_read_again(tmp_path, monkeypatch):
    fit(X[:100]).save(tmp_path / "out")
    read_form = stored.read_form

    def replacing(*args):
        monkeypatch.undo()
        fit(X).save(tmp_path / "out", force=True)
        return read_form(*args)

    monkeypatch.setattr(stored, "read_form", replacing)
    assert_same(load(tmp_path / "out").cleaned(), fit(X).cleaned())


def key_paths(value, path=()):
    for key, member in value.items() if isinstance(value, dict) and key_is_ours(path) else ():
        yield (*path, key)
        yield from key_paths(member, (*path, key))


def key_is_ours(path):
    return not {"attrs", "encoding"} & set(path)


@pytest.mark.parametrize("name", ["result-1", "result-3", "fit-3", "model-1", "applied-1"])
def test_a_missing_attribute_is_damage_or_does_no_harm(name, tmp_path):
    def use(path):
        answer = load(path)
        answer = answer.apply(np.load(STORED / "x.npy")) if name == "model-1" else answer
        parts = [answer.low_rank(), answer.sparse()]
        return answer.summary()["message"], str(answer.like_input(parts[0])), *(np.asarray(p).tobytes() for p in parts)

    copy, expected = shutil.copytree(STORED / name, tmp_path / name), use(STORED / name)
    text = (copy / "zarr.json").read_text()
    for *groups, key in key_paths(json.loads(text)["attributes"]):
        owner = (damaged := json.loads(text))["attributes"]
        for group in groups:
            owner = owner[group]
        del owner[key]
        (copy / "zarr.json").write_text(json.dumps(damaged))
        try:
            assert use(copy) == expected, (groups, key)
        except (OSError, ValueError) as error:
            assert "is damaged" in str(error) or "not a splitspcp result" in str(error)


def test_no_crash_has_the_status_of_an_alarm(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["spcp", "info", "auto"])
    monkeypatch.setattr("splitspcp.cli.answers.load", lambda _: 1 / 0)
    monkeypatch.setattr("splitspcp.cli.gc", type("Collector", (), {"set_threshold": print, "freeze": print}))
    assert program() == 2 and "ZeroDivisionError" in capsys.readouterr().err


class TestReviews:
    @pytest.fixture
    def table(self, tmp_path):
        """Runs `spcp table --force` on a frame, and returns its list by line."""
        self.frame, self.out = FRAME[:300].copy(), tmp_path / "out"
        self.frame.loc[[10, 20, 30], "c2"] += 9

        def run(*flags):
            self.frame.to_csv(tmp_path / "in.csv", index=False)
            assert spcp("table", tmp_path / "in.csv", "-o", self.out, "--force", *flags) == 0
            return pd.read_csv(self.out / "outliers.csv").set_index("line")

        return run

    def review(self, listed, marks):
        listed.assign(review=listed.index.map(marks)).to_csv(self.out / "outliers.csv")
        return (self.out / "outliers.csv").read_text()

    def copies(self):
        return [path.read_text() for path in sorted(self.out.glob("outliers-reviewed-*"))]

    def test_marks_go_on_into_the_next_run(self, table):
        table()
        assert not self.copies()
        edited = self.review(table(), {12: "keep", 22: "21.5", 32: "ask Kim"})
        for _ in range(2):
            assert table()["review"].dropna().to_dict() == {12: "keep", 22: "21.5"} and self.copies() == [edited]
        cleaned = pd.read_csv(self.out / "cleaned.csv")["c2"]
        assert cleaned[10] == pytest.approx(self.frame["c2"][10]) and cleaned[20] == 21.5

    def test_marks_that_no_longer_apply_stay_in_a_copy(self, table, tmp_path):
        self.review(table(), {12: "keep", 22: "keep"})
        table()
        self.frame.loc[20, "c2"] += 1
        assert table()["review"].dropna().to_dict() == {12: "keep"} and self.copies()[1].count("keep") == 2
        assert spcp("decompose", tmp_path / "in.csv", "-o", self.out, "--force") == 0
        assert [copy.count("keep") for copy in self.copies()] == [2, 2, 1]


@pytest.mark.parametrize("command", [("fit",), ("fit", "--no-data"), ("table",), ("fit", "--missing=-3,ERR")])
def test_new_rows_know_the_historys_code_for_a_gap(command, tmp_path):
    gaps, code = np.random.default_rng(0).random(FRAME.shape) < 0.03, -3 if "ERR" in command[-1] else -999
    gaps[:800, 5] = False
    frame = FRAME.mask(gaps, code).astype(object)
    frame.iloc[801, 0] = "ERR" if code == -3 else code
    frame[:800].to_csv(tmp_path / "old.csv", index=False)
    assert spcp(command[0], tmp_path / "old.csv", "-o", tmp_path / "first", *command[1:]) == 0
    assert spcp("update", tmp_path / "first", tmp_path / "old.csv", "-o", tmp_path / "model") == 0
    model, lines = load(tmp_path / "model"), frame[800:].to_csv(index=False)
    expected = model.apply(FRAME.mask(frame.isin([code, "ERR"]))[800:]).abnormality().to_numpy()
    assert_same([answer["abnormality"] for answer in model.stream(lines.splitlines())], expected, 1e-9)
    (tmp_path / "new.csv").write_text("\n".join(lines.splitlines()[:4]))  # too few rows to show the code
    assert spcp("apply", tmp_path / "model", tmp_path / "new.csv", "-o", tmp_path / "out") == 0
    assert_same(load(tmp_path / "out").abnormality(), expected[:3], 1e-9)


@pytest.mark.parametrize("kind", ["csv", "spaces", "xlsx"])
def test_a_second_header_in_another_order(kind, tmp_path):
    frame = FRAME[:200].assign(site="north")
    frame.loc[150, "c1"] += 9
    parts, path = [frame[:100], frame[100:][frame.columns[[3, 8, 0, 1, 7, 6, 5, 2, 4]]]], tmp_path / "in.txt"
    if kind == "xlsx":
        with pd.ExcelWriter(path := tmp_path / "in.xlsx") as book:
            for start_row, part in zip((0, 101), parts, strict=True):
                part.to_excel(book, startrow=start_row, index=False)
    else:
        path.write_text("".join(part.round(3).to_csv(index=False, sep="," if kind == "csv" else " ") for part in parts))
        model = fit(FRAME[200:])
        streamed = [answer["abnormality"] for answer in model.stream(path.read_text().splitlines())]
        assert_same(streamed, model.apply(frame).abnormality(), 1e-9)
    assert_same(read(path), frame.iloc[:, :8], 1e-12)
    assert spcp("table", path, "-o", tmp_path / "out") == 0
    assert_same(read(next((tmp_path / "out").glob("cleaned.*"))), FRAME[:200], 0.02)


def test_a_second_header_with_other_columns(tmp_path):
    (path := tmp_path / "in.csv").write_text(FRAME[:50].to_csv(index=False) + FRAME.iloc[50:70, 1:].to_csv(index=False))
    with pytest.raises(ValueError, match=r"line 52 is a second header, with other columns \(c0\)"):
        read(path)
    with pytest.warns(UserWarning, match="no numbers for 'c0'"):
        assert list(fit(FRAME).stream(path.read_text().splitlines()))[-1]["filled"].keys() == {"c0"}


def test_apply_says_that_the_cpu_ran(tmp_path, capsys):
    fit(X).save(tmp_path / "model", data=False)
    np.save(tmp_path / "x.npy", X[:20])
    assert spcp("apply", tmp_path / "model", tmp_path / "x.npy", "-o", tmp_path / "out", "--device", "cuda") == 0
    assert "the CPU runs it" in capsys.readouterr().err


@pytest.mark.parametrize("rows", [20, 200])
@pytest.mark.parametrize("places", [[8], [0, 9]])
def test_a_second_header_with_more_columns(rows, places, tmp_path):
    later = FRAME[50 : 50 + rows].copy()
    for place in places:
        later.insert(place, f"new{place}", 1.5)
    (path := tmp_path / "in.csv").write_text(FRAME[:50].to_csv(index=False) + later.to_csv(index=False))
    with pytest.raises(ValueError, match="line 52 is a second header, with other columns"):
        read(path)


@pytest.mark.parametrize("style", ["as R writes it", "in capitals"])
def test_a_reordered_header_in_other_styles(style, tmp_path):
    first, later = FRAME[:50], FRAME.iloc[50:100, ::-1]
    options = {"index_label": False} if style == "as R writes it" else {"index": False}
    later = later.rename(columns=str.upper) if style == "in capitals" else later
    (path := tmp_path / "in.csv").write_text(first.to_csv(**options) + later.to_csv(**options))
    assert_same(read(path), FRAME[:100], 1e-12)


def test_a_reordered_header_of_two_rows_is_refused(tmp_path):
    frame = FRAME.iloc[:100, :4].set_axis(pd.MultiIndex.from_product([["north", "south"], ["T", "P"]]), axis=1)
    (path := tmp_path / "in.csv").write_text(frame[:50].to_csv() + frame[50:].to_csv())
    assert_same(read(path), frame, 1e-12)
    path.write_text(frame[:50].to_csv() + frame.iloc[50:, [2, 3, 0, 1]].to_csv())
    with pytest.raises(ValueError, match="line 53 is part of a second header"):
        read(path)


def test_statistics_under_the_data_are_no_second_header(tmp_path):
    frame = FRAME[:50].rename(index="s{}".format).rename_axis("site")
    (path := tmp_path / "in.csv").write_text(frame.to_csv() + "\n" + frame.describe().loc[["mean", "std"]].to_csv())
    assert_same(read(path), frame, 1e-12)


def test_a_code_near_a_columns_values_is_a_reading_there(tmp_path):
    rng = np.random.default_rng(0)
    frame = FRAME.mask(rng.random(FRAME.shape) < 0.03, 999).assign(high=rng.uniform(890, 994, len(FRAME)))
    frame.to_csv(tmp_path / "old.csv", index=False)
    assert spcp("fit", tmp_path / "old.csv", "-o", tmp_path / "fit") == 0
    assert spcp("update", tmp_path / "fit", tmp_path / "old.csv", "-o", tmp_path / "model", "--missing", "") == 0
    for name in ("fit", "model"):  # --missing is about the batch, so the model keeps the history's codes
        lines = FRAME[:1].assign(c0=999, high=999).to_csv(index=False).splitlines()
        assert next(iter(load(tmp_path / name).stream(lines)))["filled"].keys() == {"c0"}
