"""Self-contained pages. Every piece of text is escaped here, so that a user's text stays text."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any
from urllib.parse import quote

from ..data.cautions import ignoring

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2530; max-width: 1100px; margin: 2em auto; padding: 0 1em }
h2 { margin-top: 1.6em } img { max-width: 100% } video { width: 100% } .scroll { overflow-x: auto }
.lead { font-size: 1.2em; background: #f2f4f7; padding: .8em 1em; border-left: 4px solid #1f77b4 }
.good { background: #edf7ee; border-color: #2e7d32 } .bad { background: #fdeeee; border-color: #c62828 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25em .7em; text-align: right; border-bottom: 1px solid #dde2e8 }
th:first-child, td:first-child { text-align: left } th { background: #f2f4f7 }
"""


def heading(text: str, level: int = 2) -> str:
    return f"<h{level}>{escape(text)}</h{level}>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def lead(text: str, news: str = "") -> str:
    """The finding, with which a page opens. It may be "good" or "bad" news."""
    return f'<p class="{f"lead {news}".strip()}">{escape(text)}</p>'


def folded(summary: str, markup: str) -> str:
    """A part of a page that shows when its summary is clicked."""
    return f"<details><summary>{escape(summary)}</summary>{markup}</details>"


def links(files: Iterable[str]) -> str:
    """To files beside the page."""
    return "<p>" + " · ".join(f'<a href="{escape(quote(file))}">{escape(file)}</a>' for file in files) + "</p>"


def video(file: str) -> str:
    """A player for a file beside the page."""
    return f'<video src="{escape(quote(file))}" controls muted loop preload="metadata"></video>'


def bullets(items: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>"


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    def line(tag: str, cells: Sequence[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>\n"

    return f'<div class="scroll"><table>{line("th", header)}{"".join(line("td", row) for row in rows)}</table></div>'


def figure(width: float, height: float) -> Any:
    """A Matplotlib figure that needs no display and leaves pyplot's state alone."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def source(picture: Any) -> str:
    """A Matplotlib figure or a PIL image as a data URL."""
    buffer = io.BytesIO()
    if hasattr(picture, "savefig"):
        with ignoring("Glyph .* missing|Matplotlib currently does not support|constrained_layout not applied"):
            picture.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    else:
        picture.save(buffer, format="png", compress_level=3)
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def image(picture: Any, description: str) -> str:
    return f'<img alt="{escape(description)}" src="{source(picture)}">'


def document(title: str, *parts: str) -> str:
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
    body = "\n".join([f"<h1>{escape(title)}</h1>", *parts])
    return f'<!doctype html>\n<html lang="en"><head>{head}<style>{STYLE}</style></head>\n<body>{body}</body></html>\n'
