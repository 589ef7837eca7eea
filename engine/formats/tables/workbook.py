"""A workbook with some cells changed, coloured and annotated, and all else as it was.

Its XML is edited as text. A library that loads and saves a workbook drops what it does not know, such as charts, and
every formula's stored value.
"""

import posixpath
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from html import escape, unescape
from pathlib import Path
from typing import Any, NamedTuple

RELATION = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
FILLED, REPLACED = "FFC6EFCE", "FFFFC7A0"  # green and orange
MOST_NOTES_ON_GAPS = 1000  # beyond which a filled gap is only coloured: spreadsheets are slow with many notes
_AFTER_NOTES = "legacyDrawingHF|drawingHF|picture|oleObjects|controls|webPublishItems|tableParts|extLst"
_ROW = re.compile(r"<row\b([^>]*?)(?:/>|>(.*?)</row>)", re.S)
_CELL = re.compile(r"<c\b([^>]*?)(?:/>|>(.*?)</c>)", re.S)
_DRAWING = (
    '<xml xmlns:v="urn:schemas-microsoft-com:vml" xmlns:o="urn:schemas-microsoft-com:office:office" '
    'xmlns:x="urn:schemas-microsoft-com:office:excel"><v:shapetype id="_x0000_t202" coordsize="21600,21600" '
    'o:spt="202" path="m,l,21600r21600,l21600,xe"><v:path o:connecttype="rect"/></v:shapetype></xml>'
)
_SHAPE = (
    '<v:shape xmlns:v="urn:schemas-microsoft-com:vml" xmlns:x="urn:schemas-microsoft-com:office:excel" '
    'id="spcp_{0}_{1}" type="#_x0000_t202" style="position:absolute;width:110pt;height:30pt;visibility:hidden" '
    'fillcolor="#ffffe1"><v:textbox/><x:ClientData ObjectType="Note"><x:MoveWithCells/><x:SizeWithCells/>'
    "<x:AutoFill>False</x:AutoFill><x:Row>{0}</x:Row><x:Column>{1}</x:Column></x:ClientData></v:shape>"
)


class Edit(NamedTuple):
    value: Any
    old: Any
    gap: bool


Edits = dict[tuple[int, int], Edit]  # by row and column, from 1


def _attribute(tag: str, name: str) -> str | None:
    match = re.search(rf"""(?:^|\s){name}=(["'])(.*?)\1""", tag)
    return unescape(match[2]) if match else None


def _with(tag: str, **values: Any) -> str:
    """These attributes in place of any of their names. None takes one away."""
    for name, value in values.items():
        tag = re.sub(rf"""\s{name}=(["']).*?\1""", "", tag) + ("" if value is None else f' {name}="{value}"')
    return tag


def _place(row: int, column: int) -> str:
    from openpyxl.utils import get_column_letter

    return f"{get_column_letter(column)}{row}"


def _rows(sheet: str) -> Iterator[tuple[int, re.Match[str]]]:
    number = 0
    for row in _ROW.finditer(sheet):
        number = int(_attribute(row[1], "r") or number + 1)
        yield number, row


def _cells(row: re.Match[str]) -> Iterator[tuple[int, re.Match[str]]]:
    from openpyxl.utils import column_index_from_string

    number = 0
    for cell in _CELL.finditer(row[2] or ""):
        name = _attribute(cell[1], "r")
        number = column_index_from_string(name.rstrip("0123456789")) if name else number + 1
        yield number, cell


class _Package:
    def __init__(self, path: Path) -> None:
        with zipfile.ZipFile(path) as archive:
            self.parts = {name: archive.read(name) for name in archive.namelist()}
        self.book = self.related("", "officeDocument") or "xl/workbook.xml"

    def text(self, name: str) -> str:
        """With the main namespace as the default one, as all but a few programs write it."""
        text = self.parts[name].decode("utf-8", "surrogateescape")
        if prefix := re.search(rf'xmlns:(\w+)="{MAIN}"', text[:2000]):
            text = re.sub(
                rf"(</?){prefix[1]}:", r"\1", text.replace(prefix[0], f'xmlns="{MAIN}"', f'xmlns="{MAIN}"' not in text)
            )
        return text

    def put(self, name: str, text: str) -> None:
        self.parts[name] = text.encode("utf-8", "surrogateescape")

    def _list_of(self, part: str) -> str:
        return posixpath.join(posixpath.dirname(part), "_rels", posixpath.basename(part) + ".rels")

    def related(self, part: str, kind: str, identifier: str | None = None) -> str | None:
        listed = self.text(self._list_of(part)) if self._list_of(part) in self.parts else ""
        for tag in re.findall(r"<Relationship\b[^>]*>", listed):
            if str(_attribute(tag, "Type")).endswith(f"/{kind}") and identifier in (None, _attribute(tag, "Id")):
                return posixpath.normpath(
                    posixpath.join(posixpath.dirname(part), str(_attribute(tag, "Target")))
                ).lstrip("/")
        return None

    def sheet(self, title: str) -> str:
        tag = next(t for t in re.findall(r"<sheet\b[^>]*>", self.text(self.book)) if _attribute(t, "name") == title)
        return str(self.related(self.book, "worksheet", _attribute(tag, r"\w+:id")))

    def add(self, owner: str, kind: str, name: str, content_type: str, text: str) -> str:
        """A new part, which `owner` refers to by the identifier spcp-`kind`."""
        name = next(n for i in range(1, len(self.parts) + 2) if (n := name.format(i)) not in self.parts)
        empty = '<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships"/>'
        listed = self.text(self._list_of(owner)) if self._list_of(owner) in self.parts else empty
        relation = f'<Relationship Id="spcp-{kind}" Type="{RELATION}/{kind}" Target="/{name}"/>'
        self.put(self._list_of(owner), _appended(listed, "Relationships", relation))
        override = (
            f'<Override PartName="/{name}" ContentType="application/vnd.openxmlformats-officedocument.{content_type}"/>'
        )
        self.put("[Content_Types].xml", _appended(self.text("[Content_Types].xml"), "Types", override))
        self.put(name, text)
        return name


def _appended(text: str, element: str, children: str) -> str:
    text = re.sub(rf"<{element}\b([^>]*)/>", rf"<{element}\1></{element}>", text, count=1)
    return text.replace(f"</{element}>", f"{children}</{element}>", 1)


class _Styles:
    """Each cell's own format, with a fill."""

    def __init__(self, package: _Package) -> None:
        blank = (
            f'<styleSheet xmlns="{MAIN}"><fonts><font/></fonts><fills><fill/><fill/></fills>'
            "<borders><border/></borders><cellXfs><xf/></cellXfs></styleSheet>"
        )
        self.name = package.related(package.book, "styles") or package.add(
            package.book, "styles", "xl/styles{}.xml", "spreadsheetml.styles+xml", blank
        )
        self.text, self.known = package.text(self.name), dict[tuple[int, str], int]()
        self.formats = re.findall(r"<xf\b([^>]*?)(/>|>.*?</xf>)", self._inside("cellXfs"), re.S) or [("", "/>")]
        self.first_fill, self.count = len(re.findall(r"<fill\b", self._inside("fills"))), len(self.formats)

    def _inside(self, element: str) -> str:
        return self.text.partition(f"<{element}")[2].partition(f"</{element}>")[0]

    def coloured(self, style: int, colour: str) -> int:
        if (style, colour) not in self.known:
            tag, rest = self.formats[style if style < self.count else 0]
            self.known[style, colour] = len(self.formats)
            self.formats.append((_with(tag, fillId=self.first_fill + (colour == REPLACED), applyFill=1), rest))
        return self.known[style, colour]

    def written(self) -> str:
        fills = "".join(
            f'<fill><patternFill patternType="solid"><fgColor rgb="{c}"/></patternFill></fill>'
            for c in (FILLED, REPLACED)
        )
        text = _appended(self.text, "fills", fills)
        text = _appended(text, "cellXfs", "".join(f"<xf{tag}{rest}" for tag, rest in self.formats[self.count :]))
        text = re.sub(r"<fills\b[^>]*>", f'<fills count="{self.first_fill + 2}">', text, count=1)
        return re.sub(r"<cellXfs\b[^>]*>", f'<cellXfs count="{len(self.formats)}">', text, count=1)


def _edited_sheet(sheet: str, edits: Edits, styles: _Styles) -> str:
    by_row: dict[int, dict[int, Edit]] = defaultdict(dict)
    for (line, column), edit in edits.items():
        by_row[line][column] = edit
    pieces, at, above = [], 0, dict[int, int]()  # an absent cell takes the format of the last one in its column
    for line, row in _rows(sheet):
        cells = dict(_cells(row))
        above |= {column: int(_attribute(cell[1], "s") or 0) for column, cell in cells.items()}
        if line not in by_row:
            continue
        texts = {c: f"<c{_with(cell[1], r=_place(line, c))}>{cell[2] or ''}</c>" for c, cell in cells.items()}
        for column, (value, _, gap) in by_row[line].items():
            style = styles.coloured(above.get(column, 0), FILLED if gap else REPLACED)
            if isinstance(value, str):
                content = f' t="inlineStr"><is><t>{escape(value)}</t></is>'
            else:
                content = f' t="b"><v>{value:d}</v>' if isinstance(value, bool) else f"><v>{value:.15g}</v>"
            texts[column] = f'<c r="{_place(line, column)}" s="{style}"{content}</c>'
        pieces += [
            sheet[at : row.start()],
            f"<row{_with(row[1], spans=None)}>",
            *map(texts.get, sorted(texts)),
            "</row>",
        ]
        at = row.end()
    return "".join(map(str, pieces)) + sheet[at:]


def _annotate(package: _Package, part: str, sheet: str, notes: dict[tuple[int, int], str]) -> str:
    """A cell that has a note keeps it, with ours after it. Returns the sheet, which must refer to their drawing."""
    blank = f'<comments xmlns="{MAIN}"><authors><author>splitspcp</author></authors><commentList/></comments>'
    name = package.related(part, "comments") or package.add(
        part, "comments", "xl/comments{}.xml", "spreadsheetml.comments+xml", blank
    )
    left = {_place(*cell): cell for cell in notes}

    def extended(match: re.Match[str]) -> str:
        cell = left.pop(str(_attribute(match[1], "ref")), None)
        runs = match[2] if "<r>" in match[2] else f"<r>{match[2]}</r>"
        more = f'<r><t xml:space="preserve">\n{escape(notes[cell])}</t></r>' if cell else ""
        return f"<comment{match[1]}><text>{runs}{more}</text>" if cell else match[0]

    text = re.sub(r"<comment\b([^>]*)>\s*<text>(.*?)</text>", extended, package.text(name), flags=re.S)
    new = (
        f'<comment ref="{ref}" authorId="0"><text><t>{escape(notes[cell])}</t></text></comment>'
        for ref, cell in left.items()
    )
    package.put(name, _appended(text, "commentList", "".join(new)))
    tag = re.search(r"<legacyDrawing\b[^>]*>", sheet)
    drawing = package.related(part, "vmlDrawing", _attribute(tag[0], r"\w+:id")) if tag else None
    if not drawing:
        drawing = package.add(part, "vmlDrawing", "xl/drawings/notes{}.vml", "vmlDrawing", _DRAWING)
        # Elements come in a fixed order. An extLst also stands inside others, so only the sheet's own children count.
        at, depth = sheet.rindex("</worksheet>"), 0
        for child in re.compile(r"<(/?)([\w:]+)[^>]*?(/?)>").finditer(sheet, sheet.rindex("</sheetData>") + 1):
            if not depth and not child[1] and re.fullmatch(f"{_AFTER_NOTES}|mc:AlternateContent", child[2]):
                at = child.start()
                break
            depth += -1 if child[1] else not child[3]
        sheet = f'{sheet[:at]}<legacyDrawing xmlns:r="{RELATION}" r:id="spcp-vmlDrawing"/>{sheet[at:]}'
    shapes = "".join(_SHAPE.format(row - 1, column - 1) for row, column in left.values())
    package.put(drawing, _appended(package.text(drawing), "xml", shapes))
    return sheet


def has_formulas(path: Path) -> bool:
    sheets = (content for name, content in _Package(path).parts.items() if "worksheets/" in name)
    return any(re.search(rb"<(?:\w+:)?f[ >/]", content) for content in sheets)


def formula_cells(path: Path, title: str) -> set[tuple[int, int]]:
    """By row and column, from 1. The cells that an array formula spills into are among them, and those that a merged
    cell hides."""
    from openpyxl.utils import range_boundaries

    package = _Package(path)
    sheet = package.text(package.sheet(title))
    rows = (pair for pair in _rows(sheet) if "<f" in (pair[1][2] or "")) if "<f" in sheet else ()
    found = {(line, column) for line, row in rows for column, cell in _cells(row) if "<f" in (cell[2] or "")}
    for tag in re.findall(r"""<f\b[^>]*t=["']array[^>]*>""", sheet):
        left, top, right, bottom = range_boundaries(str(_attribute(tag, "ref")))
        found |= {(line, column) for line in range(top, bottom + 1) for column in range(left, right + 1)}
    for tag in re.findall(r"<mergeCell\b[^>]*>", sheet):
        left, top, right, bottom = range_boundaries(str(_attribute(tag, "ref")))
        merged = {(line, column) for line in range(top, bottom + 1) for column in range(left, right + 1)}
        found |= merged - {(top, left)}
    return found


def write_edited(source: Path, target: Path, title: str, edits: Edits) -> None:
    if not edits:
        target.write_bytes(source.read_bytes())
        return
    package = _Package(source)
    part, styles = package.sheet(title), _Styles(package)
    sheet, few = _edited_sheet(package.text(part), edits, styles), len(edits) <= MOST_NOTES_ON_GAPS
    notes = {
        at: "was empty" if e.old is None else f"was {e.old}" for at, e in edits.items() if few or e.old is not None
    }
    package.put(part, _annotate(package, part, sheet, notes) if notes else sheet)
    package.put(styles.name, styles.written())
    # The stored values of formulas are now stale.
    book = package.text(package.book)
    if "<calcPr" not in book:
        end = max(book.rfind(f"</{name}>") + len(name) + 3 for name in ("sheets", "externalReferences", "definedNames"))
        book = f"{book[:end]}<calcPr/>{book[end:]}"
    package.put(
        package.book, re.sub(r"<calcPr\b([^>]*?)(/?>)", lambda m: f"<calcPr{_with(m[1], fullCalcOnLoad=1)}{m[2]}", book)
    )
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in package.parts.items():
            archive.writestr(name, content)
