"""Which of a file's rows are its title, its header, its data and its notes."""

import re
from collections import Counter
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from ..limits import check_table
from .cells import bare, blank, is_missing, looks_numeric, mostly_numbers, number
from .headers import joined, names_by_number

Row = list[Any]
Lines = list[tuple[int, Row]]  # each row with its line number
SHOWN = 10  # places in one message
_LIMITS = re.compile(
    r"(?i)\W*(?:l?lo[dqr]s?|[mi]?dls?|m?rls?|pql|(?:\w+ )?(?:detection|reporting|quanti\w+) limits?|"
    r"limits? of \w+|nwg|bg|(?:nachweis|bestimmungs)grenze)(?:\W*|\s*[(\[/].*)"
)
LOGGERS = {"TOA5": 4, "TOACI1": 2}  # Campbell Scientific's formats, by their first cell, and their headers' lines
COMPARED = 50  # rows of data, against which a header of numbers is judged
_TOTAL = re.compile(r"(?i)(grand )?(totals?|totale|sum|summe|gesamt|somme|average|mean)( *\(.*\))?:?")
_STATISTIC = re.compile(r"(?i)(sd|std\.?( ?dev\.?)?|sem?|cv|min(imum)?|max(imum)?|median|n|count)( *\(.*\))?:?")


class Grid(NamedTuple):
    header: Row | None
    rows: list[Row]  # all of one length
    lines: list[int]
    findings: list[str]
    problems: list[str]
    moved: dict[int, list[int]]  # for a line under a later header in another order: where each column stands in it


def first_few(items: list[str], joint: str = ", ") -> str:
    return joint.join(items[:SHOWN]) + f" and {len(items) - SHOWN} more" * (len(items) > SHOWN)


def _is_limits(row: Row, following: list[Row], numeric: list[int]) -> bool:
    """A row of detection limits: by its label, or by lacking one and lying at or below all that follows."""
    texts = [j for j in range(len(row)) if j not in numeric and not blank(following[0][j])]
    if any(isinstance(row[j], str) and _LIMITS.fullmatch(row[j].strip()) for j in texts):
        return not any(row[j] == other[j] for j in texts if not blank(row[j]) for other in following)
    if not texts or not all(blank(row[j]) and not any(blank(other[j]) for other in following) for j in texts):
        return False
    cells = np.array(
        [[number(bare(each[j]), ".") or number(bare(each[j]), ",") for j in numeric] for each in (row, *following)],
        float,
    )
    return len(following) >= SHOWN and np.isfinite(cells[0]).sum() > 2 and not (cells[0] > cells[1:]).any()


def _summary_rows(last: list[Row]) -> int:
    """How many rows at the end sum the others up. Max may be a name, so a total or a mean must be among them."""

    def labelled(row: Row, pattern: re.Pattern[str]) -> bool:
        return any(isinstance(cell, str) and pattern.fullmatch(cell.strip()) for cell in row[:2])

    run = list(takewhile(lambda row: labelled(row, _TOTAL) or labelled(row, _STATISTIC), reversed(last)))
    if len(run) == len(last):  # every row has such a label, as in a long table
        run = run[:1]
    totals = [count for count, row in enumerate(run, 1) if labelled(row, _TOTAL)]
    return len(run) if len(run) > 2 and totals else max(totals, default=0)


def _filled(row: Row) -> int:
    return sum(not blank(cell) for cell in row)


def _is_note(row: Row, width: int) -> bool:
    """A comment, or a line of text such as a title or a source."""
    first = str(next(cell for cell in row if not blank(cell))).strip()
    if first.startswith(("#", "//")) and not is_missing(first):
        return _filled(row) < width or not any(map(looks_numeric, row[1:]))
    lone = _filled(row) == 1 or (_filled(row) == 2 and first.endswith(":"))
    return lone and _filled(row) < width and not looks_numeric(first) and not is_missing(first)


def _is_prose(row: Row, numeric: list[int]) -> bool:
    numbers = sum(looks_numeric(row[j]) for j in numeric)
    words = sum(not is_missing(row[j]) for j in numeric) - numbers
    sentence = any(len(str(row[j]).split()) > 3 for j in numeric)
    return sentence or words > numbers or (not numbers and _filled(row) == 1 < len(numeric))


def _find_header(
    rows: list[Row], numeric: list[int], width: int, most: int, wanted: bool | None
) -> tuple[int | None, int, Row | None]:
    """The header's position, if there is one, that of the first row of data, and the names.

    Rows of data fill up to `width` cells, and a header `most`.
    """

    def words(row: Row) -> int:
        return sum(not is_missing(row[j]) and not looks_numeric(row[j]) for j in numeric)

    def is_data(row: Row) -> bool:
        return sum(looks_numeric(row[j]) for j in numeric) > words(row) and not _is_note(row, width)

    if wanted is not False and (above := LOGGERS.get(_name(rows[0][0]))) and len(rows) > 2:
        # A line about the station comes first. Those under the names are left out by their place, as units may be none.
        start = next((i for i in range(2, min(above, len(rows))) if is_data(rows[i])), min(above, len(rows) - 1))
        return 1, start, rows[1]
    first = next((i for i, row in enumerate(rows) if is_data(row)), 0)
    for i in range(max(0, first - 3), min(first + 1, len(rows) - 2) if wanted is not False else 0):
        if names := joined(rows[i], rows[i + 1], rows[i + 2 :][:COMPARED], numeric):
            return i, max(first, i + 2), names
    if wanted is None and names_by_number(rows[first], rows[first + 1 :][:COMPARED], numeric):
        above = (
            first and 2 * words(rows[first - 1]) >= len(numeric) and _filled(rows[first - 1]) >= _filled(rows[first])
        )
        if not above:  # under a whole row of names, it is data
            return first, first + 1, rows[first]
    named = [i for i in range(first) if 2 * words(rows[i]) >= len(numeric) and width < 2 * _filled(rows[i]) <= 2 * most]
    if named and wanted is not False:
        start = 1 + max(i for i in range(first) if words(rows[i]))  # a row of units may follow the names
        dashes = all(blank(cell) or not str(cell).strip(" -–—") for cell in rows[start])
        start += dashes and len(numeric) < width  # "no unit", or a rule: a row of data would have its label
        at = max(named, key=lambda i: _filled(rows[i]))
        return at, start, rows[at]
    while first and not wanted and not words(rows[first - 1]) and not _is_note(rows[first - 1], width):
        first -= 1  # data, with all its numbers missing
    return (first, first + 1, rows[first]) if wanted else (None, named[0] if named else first, None)


def _name(cell: Any) -> str:
    return "" if blank(cell) else str(cell).strip().lstrip("\ufeff")


def _later_header(row: Row, line: int, names: list[str], numeric: list[int]) -> list[int] | None:
    """If this row is a header again, as in joined files: where each of the first header's columns now stands."""
    spelling = {name.casefold(): name for name in names}
    cells = [cell if cell in names else spelling.get(cell.casefold(), cell) for cell in map(_name, row)]
    known = [cell for cell in set(cells) & set(names) if cell]
    if 2 * len(known) <= min(sum(map(bool, cells)), sum(map(bool, names))) or all(map(looks_numeric, known)):
        return None
    in_place = all(cell == name for cell, name in zip(cells, names, strict=True) if cell in known)
    # A block of statistics under the data often has no name over its labels.
    named = [bool(cell) or (bool(names[j]) and j not in numeric) for j, cell in enumerate(cells)]
    if in_place and named == list(map(bool, names)):  # at most, a few are spelt another way
        return list(range(len(names)))
    if sorted(cells) != sorted(names):
        differing = first_few(sorted(filter(None, set(cells) ^ set(names))))
        raise ValueError(f"line {line} is a second header, with other columns ({differing}); split the file there")
    places = iter(sorted(range(len(cells)), key=cells.__getitem__))
    order = dict(zip(sorted(range(len(names)), key=names.__getitem__), places, strict=True))
    return [order[j] for j in range(len(names))]


def _refuse_reordered_tier(row: Row, line: int, tiers: list[Row]) -> None:
    """One row of a header of several does not say which column is which."""
    cells, above = list(map(_name, row)), [list(map(_name, tier)) for tier in tiers]
    if cells not in above and any(sorted(cells) == sorted(tier) for tier in above):
        raise ValueError(f"line {line} is part of a second header, in another order; split the file there")


def find_grid(lines: Lines, header: bool | None, separator: str | None) -> Grid:
    """`separator` is None for a spreadsheet, whose rows cannot slip sideways."""
    kept = [(line, cells) for line, cells in lines if not all(map(blank, cells))]
    if not kept:
        raise ValueError("it holds no rows")
    lengths = Counter(len(cells) for _, cells in kept)
    usual, longest = max(lengths, key=lambda n: (lengths[n], n)), max(lengths)
    if separator == " ":  # as numpy.savetxt marks its header
        kept = [(line, cells[cells[0] == "#" and len(cells) == usual + 1 :]) for line, cells in kept]
    check_table(0, len(kept) * longest - sum(length * count for length, count in lengths.items()))  # the padding
    rows = [cells + [None] * (longest - len(cells)) for _, cells in kept]
    # Between spaces a sentence falls into any number of cells, so only the usual rows say what the columns are.
    typical = [
        row for row, (_, cells) in zip(rows, kept, strict=True) if separator != " " or len(cells) == usual
    ] or rows
    width = max(map(_filled, typical[len(typical) // 2 :][:200]))
    sample = typical[len(typical) // 2 :][:: 1 + len(typical) // 200]
    numeric = [j for j in range(longest) if mostly_numbers([row[j] for row in sample])]
    at, start, names = _find_header(rows, numeric, width, usual if separator == " " else longest, header)
    body, problems, short = [], [], []
    one_short = at is not None and separator and len(kept[at][1]) == usual - 1
    # The rows that the names are joined from, if there are several.
    tiers = rows[at:start] if at is not None and names is not rows[at] else []
    unnamed_first = bool(names and one_short and not all(blank(row[usual - 1]) for row in rows[start:]))
    if names and unnamed_first:
        names = ["", *names[:-1]]  # R gives its column of row names no name
        match = [
            f"{name or 'no name'} = {cell}"
            for name, cell in zip(names, rows[min(start, len(rows) - 1)][:usual], strict=False)
        ]
        problems.append(
            f"the header has {usual - 1} names over {usual} columns, so the first column is taken to have none: "
            f"{first_few(match)}; if that is wrong, add the missing name"
        )
    titles, order, moved = list(map(_name, names or [])), None, {}
    known = {name for name in (*titles, *(_name(cell) for tier in tiers for cell in tier)) if not looks_numeric(name)}
    known = {spelt for name in known - {""} for spelt in (name, name.upper(), name.lower(), name.title())}
    probes = numeric[:1] + numeric[-1:]
    for i in range(start, len(rows)):
        (line, cells), row = kept[i], rows[i]
        if not known.isdisjoint(row) or any(isinstance(row[j], str) and row[j].strip() in known for j in probes):
            _refuse_reordered_tier(row, line, tiers)
            again = ["", *row[:-1]] if unnamed_first and len(cells) < usual else row
            if places := _later_header(again, line, titles, numeric):
                order = None if places == sorted(places) else places
                spelt = {title.casefold() for title in ("", *titles)}
                if renamed := {name for name in map(_name, again) if name.casefold() not in spelt}:
                    problems.append(f"the header on line {line} has {first_few(sorted(renamed))}; columns go by place")
                continue
        if order:
            row = rows[i] = [row[place] for place in order]
            moved[line] = order
        wordy = len(cells) < usual or len(str(row[0]).split()) > 2 or str(row[0]).startswith("#")
        repeated = row == names or (row in rows[:start] and _filled(row) > 1)
        if repeated or (separator == " " and _is_prose(row, numeric)) or (wordy and _is_note(row, width)):
            continue  # joined files and printed pages repeat their header
        shifted = len(cells) > usual and not all(map(blank, cells[max(usual, 0 if at is None else len(kept[at][1])) :]))
        if separator and (shifted or (separator == " " and len(cells) < usual)):
            raise ValueError(f"line {line} has {len(cells)} cells where the others have {usual}; fix it, or pass --sep")
        if separator and len(cells) < width:
            short.append(str(line))
        body.append(i)
    if short:
        problems.append(f"line {first_few(short)}: fewer than {usual} cells; the last ones count as missing")
    while (
        names
        and len(body) > 2
        and _is_limits(rows[body[0]], [rows[i] for i in body[1:][:COMPARED] if i != body[1] or len(body) < 5], numeric)
    ):
        problems.append(f"line {kept[body.pop(0)][0]} is a row of detection limits; it is left out")
    for _ in range(_summary_rows([rows[i] for i in body[1:][-SHOWN:]])):
        problems.append(f"line {kept[body.pop()][0]} is a row of totals; it is left out")
    if not body:
        raise ValueError("it holds no rows of data")
    findings = ["no header" if at is None else f"header on line {kept[at][0]}"]
    skipped = [str(kept[i][0]) for i in sorted(set(range(len(rows))) - {at, *body})]
    if skipped:
        findings.append(
            f"skipped titles, units, notes or totals on line {', '.join(skipped[:10])}{', …' * (len(skipped) > 10)}"
        )
    return Grid(names, [rows[i] for i in body], [kept[i][0] for i in body], findings, problems, moved)
