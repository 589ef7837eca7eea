"""Delimited text as rows of cells: its encoding and its separator."""

import codecs
import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from importlib import import_module
from itertools import groupby, islice
from pathlib import Path
from typing import IO

from ..limits import CELL_BYTES, STRING_BYTES, check_table, check_unpacked
from .cells import is_missing, looks_numeric, number

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKERS = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY": "bz2", rb"\xfd7zXZ": "lzma"}
GLANCE = 2000  # lines at each end that show where the columns of a printed table lie
PIECE_BYTES = 1 << 22  # unpacked between two checks of the size
_LEGACY = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp850", "mac_roman"]


def _legacy_encoding(raw: bytes) -> str:
    """A guess: no file says which code page it is in. Only the words with special letters can tell."""
    from charset_normalizer import from_bytes

    words = b" ".join(dict.fromkeys(re.findall(rb"[A-Za-z]*[\x80-\xff][\x40-\x7a\x80-\xff]*", raw[:1_000_000])))
    western = words.decode("cp1252", "replace")
    if not re.search(r"[^\x00-\x7f]{3}|[\ufffdƒ„†‡ˆ‰‹›¤¥¦¨¬¯¸¹]|[A-Za-z][‚³”][a-z]", western):
        return "cp1252"
    best = from_bytes(words, cp_isolation=_LEGACY).best()
    return best.encoding if best else "latin-1"


def _bounded(path: Path, stream: IO[bytes]) -> bytes:
    pieces, size = [], 0
    with stream:
        while piece := stream.read(PIECE_BYTES):
            pieces.append(piece)
            size += len(piece)
            check_unpacked(path, size)
            check_table(0, 0, size)
    return b"".join(pieces)


def unpacked(path: Path) -> bytes:
    with path.open("rb") as file:
        head = file.read(16)
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if not n.endswith("/") and not re.search(r"(^|/)(\.|__MACOSX)", n)]
            if len(names) != 1:
                raise ValueError(
                    f"the archive holds {len(names)} files; unpack the one to read: {', '.join(names[:9])}"
                )
            return _bounded(path, archive.open(names[0]))
    packer = next((name for start, name in _PACKERS.items() if re.match(start, head)), None)
    if packer:
        return _bounded(path, import_module(packer).open(path))
    check_table(0, 0, path.stat().st_size)
    return path.read_bytes()


def check_size(text: str, separator: str) -> None:
    """Before the text is split. Its start shows how long its cells are."""
    start = text[: PIECE_BYTES // 16]
    cells = (
        start.split() if separator == " " else re.split(f"[{re.escape(separator)}\r\n]", start.replace("\r\n", "\n"))
    )
    share = max(1, len(start)) / max(1, len(text))
    strings = sum(len(cell) > 1 for cell in cells) / max(1, len(cells))
    rows = max(text.count("\n"), text.count("\r"))
    check_table(rows, round(len(cells) / share), len(text), round(CELL_BYTES + STRING_BYTES * strings))


def decode(path: Path, raw: bytes, encoding: str | None) -> tuple[str, str, bool]:
    """(text, encoding, whether that was a guess)."""
    guessed = False
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if not encoding and raw[:400].count(0) > len(raw[:400]) / 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"unknown encoding {encoding!r}") from error
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"{path} is not valid {encoding} at byte {error.start}; pass --encoding") from error
        lenient = raw.decode("utf-8", "replace")
        mostly_utf8 = len(re.findall(r"[^\x00-\x7f]", lenient)) > 2 * lenient.count("\ufffd")
        encoding, guessed = "utf-8" if mostly_utf8 else _legacy_encoding(raw), True
        text = raw.decode(encoding, "replace")
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if len(re.findall(r"[\x00-\x08\x0e-\x1f]", text[:4000])) > 3:
        raise ValueError(f"{path} is not a text table, nor in any other format that splitspcp knows")
    return text.replace("\0", "\ufffd"), encoding or "utf-8", guessed


def split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """(line number, cells) for each row."""
    lines = io.StringIO(text, newline="")
    source = (line.strip().replace("\t", " ") + "\n" for line in lines) if separator == " " else lines
    reader, first = csv.reader(source, delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            if cells and (breaks := cells[-1].count("\n")) > 1 and cells[-1].count(separator) > 2 * breaks:
                raise csv.Error("a quotation mark is never closed")
            yield first, cells
            first = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {first}: {error}") from error


def _labels_joined(line: str) -> list[str]:
    """Its words, with each run of those that are no values as one."""
    runs = groupby(line.split(), lambda word: looks_numeric(word) or is_missing(word))
    return [cell for values, words in runs for cell in (words if values else [" ".join(words)])]


def aligned(text: str) -> list[tuple[int, list[str]]] | None:
    """Rows cut at fixed places, for a printed table in which labels hold spaces or cells are left blank.

    None if splitting at every space serves.
    """
    lines = [line.expandtabs().strip("\f\r").rstrip() for line in text.split("\n")]
    counts = [
        sum(map(looks_numeric, line.split())) if i < GLANCE or i > len(lines) - GLANCE else -1
        for i, line in enumerate(lines)
    ]
    usual = Counter(count for count in counts if count > 0).most_common(1)
    body = [
        line
        for line, count in zip(lines, counts, strict=True)
        if usual and 2 * count > usual[0][0] and 3 * count > len(line.split())
    ]
    if len({len(line.split()) for line in body}) < 2:
        return None
    if len({len(_labels_joined(line)) for line in body}) == 1:
        count = len(_labels_joined(body[0]))
        ways = [(_labels_joined(line), re.split(r"\s{2,}", line.strip()), line.split()) for line in lines]
        return [
            (number, next((way for way in each if len(way) == count), each[0])) for number, each in enumerate(ways, 1)
        ]
    width = max(map(len, body))
    inked = "".join(" x"[set(column) != {" "}] for column in zip(*(line.ljust(width) for line in body), strict=True))
    fields = [match.span() for match in re.finditer("x+", inked)]

    def cells(line: str) -> list[str]:
        """Each word goes to the field that it overlaps most, or is nearest to."""
        out = [""] * len(fields)
        for word in re.finditer(r"\S+", line):
            j = max(range(len(fields)), key=lambda j: min(word.end(), fields[j][1]) - max(word.start(), fields[j][0]))
            out[j] = f"{out[j]} {word[0]}".strip()
        return out

    torn = any(sum(map(looks_numeric, cell.split())) > 1 for line in body for cell in cells(line))
    return None if torn or len(fields) < 2 else [(number, cells(line)) for number, line in enumerate(lines, 1)]


def find_separator(text: str) -> str:
    """The one that gives rows of one length, with the most cells that are numbers."""

    lines = [line for line in text[:500_000].splitlines()[:200] if line.strip()]
    if all(number(line, ",") is not None and " " not in line for line in lines[1:]) and not all(
        "," in line for line in lines[1:]
    ):
        return "\t"  # one column, perhaps with decimal commas

    def score(separator: str) -> float:
        try:
            rows = [cells for _, cells in islice(split(text[:500_000], separator), 200) if any(cells)]
        except ValueError:
            rows = [line.split(separator) for line in lines]  # the reader will name the fault
        width, count = max(Counter(map(len, rows)).items(), key=lambda item: item[1] * (item[0] > 1), default=(0, 0))
        sample = [cell for cells in rows[-20:] for cell in cells[:200]]
        if width < 2:
            return 0.0
        numeric = sum(looks_numeric(cell) or (is_missing(cell) and bool(cell)) for cell in sample) / len(sample)
        # Commas and spaces also stand inside cells, so a rarer separator that fits is the better guess.
        return (count / len(rows)) ** 2 * (0.1 + (numeric > 0) + 0.5 * numeric) * {",": 0.7, " ": 0.5}.get(separator, 1)

    best = max(SEPARATORS, key=score)
    return best if score(best) else "\t"
