"""A text table with some cells changed, and every other byte as it was."""

import codecs
import re
import warnings
from bisect import bisect_right
from collections import defaultdict
from itertools import accumulate

from .output import guarded
from .table import Table

Changes = dict[int, dict[int, str]]  # by row of the table, and then by its column
# One pattern for each sign, since a search for a single first byte is many times as quick.
_RISKY = [
    re.compile(sign + rb"(?![\d.,]+(?:[eE][-+]?\d+)?(?:[\s;|\"]|$)|[\d.]+(?:[eE][-+]?\d+)?,)")
    for sign in (rb"-", rb"\+")
]
_RISKY += [re.compile(b"="), re.compile(b"@")]
GLANCE = 200  # rows that show where a printed column ends


def _codec(raw: bytes, encoding: str) -> str:
    """One that neither drops nor adds a byte-order mark."""
    name = codecs.lookup(encoding).name
    if name in ("utf-16", "utf-32"):
        return name + ("-be" if raw.startswith((codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)) else "-le")
    return "utf-8" if name == "utf-8-sig" else name


def _fields(record: str, separator: str) -> list[str]:
    """As they are written, with their quotes and their padding."""
    if '"' not in record:
        return record.split(separator)
    field, found, at = re.compile(rf'[ \ufeff]*(?:"(?:[^"]|"")*"?)?[^{re.escape(separator)}]*'), [], 0
    while at <= len(record) and (match := field.match(record, at)):
        found.append(match[0])
        at = match.end() + 1
    return found


def _in_place(field: str, text: str, separator: str) -> str:
    """With the field's quotes, and ending where it ended if it was padded."""
    old = field.strip(" \ufeff")
    before, _, after = field.partition(old) if old else (field, "", "")
    text = f'"{text}"' if old.startswith('"') or separator in text else text
    if before.endswith("  "):
        before = before.rstrip(" ").ljust(max(len(before) + len(old) - len(text), 1))
    return before + text + after


def _delimited(record: str, row: int, cells: dict[int, str], table: Table) -> str:
    fields, places = _fields(record, table.separator), table.places_in(row)
    for j, text in cells.items():
        fields += [""] * (places[j] + 1 - len(fields))
        fields[places[j]] = _in_place(fields[places[j]], text, table.separator)
    return table.separator.join(fields)


def _spans(record: str, row: int, table: Table) -> list[tuple[int, int]]:
    """Of each cell of a row that spaces separate. A blank one is empty, at the end of the one before."""
    spans, at, places = [(0, 0)] * len(table.columns), 0, table.places_in(row)
    for j in sorted(range(len(places)), key=places.__getitem__):
        start = None
        for word in str(table.columns[j][row] or "").split():
            found = record.find(word, at)
            if found >= 0:
                start, at = found if start is None else start, found + len(word)
        spans[j] = at if start is None else start, at
    return spans


def _spaced(record: str, row: int, cells: dict[int, str], table: Table, ends: dict[int, int]) -> str:
    """A new number ends where the old one did, as far as there is room."""
    spans, places = _spans(record, row, table), table.places_in(row)
    for j, text in sorted(cells.items(), key=lambda cell: -places[cell[0]]):
        (start, end), usual = spans[j], ends.get(places[j], 0)
        if start == end:
            record = record.ljust(usual)
            start = end = max(start, min(usual, len(record) - len(record[start:].lstrip())))
            text += " " * bool(record[end:][:1].strip())
        head = record[:start].rstrip(" ")
        least = len(head) + bool(head and head[-1] not in '\t"\ufeff')
        padded = "  " in record or start == end
        record = head.ljust(max(end - len(text), least) if padded else start) + text + record[end:]
    return record


def _guard(record: str, separator: str, decimal: str) -> str:
    def safe(field: str) -> str:
        text = field.lstrip(' "\ufeff')
        cell = text.rstrip(' "')
        return field if guarded(cell, decimal) == cell else f"{field[: len(field) - len(text)]}'{text}"

    if separator == " ":
        return re.sub(r'"[^"]*"|\S+', lambda word: safe(word[0]), record)
    return separator.join(map(safe, _fields(record, separator)))


def _risky_lines(raw: bytes, lines: list[bytes]) -> set[int]:
    """The numbers of those that may hold a formula: a sign that starts a word, and is no part of a number."""
    starts = [match.start() for sign in _RISKY for match in sign.finditer(raw)]
    edges = list(accumulate(map(len, lines))) if starts else []
    return {bisect_right(edges, start) + 1 for start in starts if not raw[start - 1 : start].isdigit()}


def patched(table: Table, changes: Changes) -> bytes:
    """The file, unpacked if it was compressed. Text that a spreadsheet would run gets an apostrophe."""
    raw, codec = table.raw, _codec(table.raw, table.encoding)
    wide = codec.startswith(("utf-16", "utf-32"))
    if wide:  # its lines cannot be told from its bytes
        raw = raw.decode(codec, "surrogatepass").encode("utf-8", "surrogatepass")
    inner, lines = ("utf-8", "surrogatepass") if wide else (codec, "surrogateescape"), raw.splitlines(keepends=True)
    starts, ends = [*table.records, len(lines) + 1], dict[int, int]()
    if table.separator == " " and changes:
        for row in range(0, len(table.lines), 1 + len(table.lines) // GLANCE):
            spans = _spans(lines[table.lines[row] - 1].decode(*inner), row, table)
            ends |= {at: end for at, (start, end) in zip(table.places_in(row), spans, strict=True) if end > start}
    risky = {starts[bisect_right(starts, line) - 1] for line in _risky_lines(raw, lines) if line >= starts[0]}
    rows = defaultdict(lambda: -1, {table.lines[row]: row for row in changes})
    guarded_lines = 0
    for first in risky | set(rows):
        span, row = slice(first - 1, starts[bisect_right(starts, first)] - 1), rows[first]
        whole = b"".join(lines[span]).decode(*inner)
        old = record = whole.rstrip("\r\n\x1a\0")
        if row >= 0 and table.separator == " ":
            record = _spaced(record, row, changes[row], table, ends)
        elif row >= 0:
            record = _delimited(record, row, changes[row], table)
        if first in risky and not record.lstrip('\ufeff"').startswith("sep="):
            before, record = record, _guard(record, table.separator, table.decimal)
            guarded_lines += record != before
        if record != old:
            lines[span] = [(record + whole[len(old) :]).encode(*inner)] + [b""] * (len(lines[span]) - 1)
    if guarded_lines:
        cause = "a spreadsheet would run it as a formula"
        warnings.warn(f"text on {guarded_lines} line(s) of the copies gets a leading ', as {cause}", stacklevel=2)
    out = b"".join(lines)
    return out.decode(*inner).encode(codec, "surrogatepass") if wide else out
