"""Self-contained pages. Every piece of text is escaped here, so that a user's text stays text."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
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
th:first-child, td:first-child, .facts td { text-align: left } th { background: #f2f4f7 }
"""
# A view takes the notebook's own font and colours, light or dark, and its rules reach nothing outside it.
VIEW_STYLE = """
.splitspcp { max-width: 60em; padding: .3em .9em; border-left: 3px solid #1f77b4 }
.splitspcp p, .splitspcp ul { margin: .4em 0 } .splitspcp .hint { opacity: .7 } .splitspcp svg { width: 30em }
.splitspcp .beside { display: flex; flex-wrap: wrap; gap: 2em; align-items: center }
.splitspcp .scroll { overflow-x: auto } .splitspcp table { margin: .4em 0 !important; border-collapse: collapse }
.splitspcp th, .splitspcp td { padding: .2em .7em; white-space: nowrap }
.splitspcp .facts * { text-align: left !important }
"""


def sentence(text: str) -> str:
    """A message or a finding, with a capital and a full stop."""
    return text[:1].upper() + text[1:] + "." * (not text.endswith("."))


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


def facts(values: Mapping[str, Any]) -> str:
    rows = (f"<tr><th>{escape(name)}</th><td>{escape(str(value))}</td></tr>" for name, value in values.items())
    return f'<table class="facts">{"".join(rows)}</table>'


def side_by_side(*parts: str) -> str:
    return f'<div class="beside">{"".join(parts)}</div>'


def view(title: str, *parts: str, hint: str) -> str:
    """What a notebook shows. `hint` names the calls to try next. The two last classes keep MathJax from a user's $."""
    body = f'<p><b>{escape(title)}</b></p>{"".join(parts)}<p class="hint">Try {escape(hint)}.</p>'
    return f'<style>{VIEW_STYLE}</style><div class="splitspcp tex2jax_ignore mathjax_ignore">{body}</div>'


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
