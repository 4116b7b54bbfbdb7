"""Self-contained HTML pages: every text is escaped, and every figure is embedded."""

import base64
import contextlib
import html
import io
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from bilby_roq_pv2.files import atomic_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc; }
.table { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.2rem .2rem 0;
         border-bottom: 1px solid #e4e4e4; }
th { white-space: nowrap; }
figure { margin: 1rem 0; }
img { width: 100%; height: auto; }
figcaption { color: #555; font-size: .9rem; }
.warning { background: #fff1e5; border-left: 4px solid #d55e00; padding: .5rem 1rem; }
.note { color: #555; font-size: .9rem; }
h1:has(+ .note) { margin-bottom: 0; }
h1 + .note { margin-top: 0; font-size: 1rem; }
.banner { background: #e9f6f0; border-left: 4px solid #009e73; padding: .1rem 1rem; }
.banner.failed { background: #fff1e5; border-color: #d55e00; }
.banner p { margin: .6rem 0; }
.banner p:first-child { font-size: 1.1rem; font-weight: 600; }
.cards { display: grid; grid-template-columns: repeat(auto-fit, minmax(9.8rem, 1fr)); gap: .6rem;
         margin: 1rem 0 0; }
.cards div { background: #f4f5f7; border-radius: 6px; padding: .5rem .7rem; }
.cards dt { color: #555; font-size: .85rem; }
.cards dd { margin: 0; font-size: 1.3rem; font-weight: 600; }
.cards .interval small, .cards .errors { font-weight: 400; }
.cards .interval small { font-size: .7em; }
.interval { white-space: nowrap; }
.interval small { font-size: 1em; }
.errors { display: inline-grid; font-size: .62em; line-height: 1.1; vertical-align: .75em;
          margin-left: .2em; }
.columns { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr));
           gap: 0 2.5rem; }
.columns > * { min-width: 0; }
.columns table { width: 100%; }
.columns th { font-weight: 400; white-space: normal; }
.columns th, .columns td { padding: .35rem .6rem .35rem 0; vertical-align: baseline; }
.entries { margin: 1rem 0; }
.entries div { display: flex; flex-wrap: wrap; gap: 0 1rem; padding: .3rem 0;
               border-bottom: 1px solid #e4e4e4; }
.entries dt { flex: 0 0 11rem; font-weight: 600; }
.entries dd { flex: 1 1 16rem; margin: 0; min-width: 0; }
.entries .passed dt::before { content: "✓ " / "passed: "; color: #007a59; }
.entries .failed dt::before { content: "✗ " / "failed: "; color: #b34700; }
.entries .failed { background: #fff1e5; }
.entries code { white-space: nowrap; background: #f4f5f7; padding: 0 .3em; }
pre { background: #f4f5f7; border-radius: 6px; padding: .7rem; white-space: pre-wrap; }
"""
_FEWEST_PIXELS = 1100  # across a figure: a phone has three to a point
_NOTE = ' class="note"'
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def new_figure(width: float = 11.0, height: float = 3.6) -> "Figure":
    """A matplotlib figure (sizes in inches) that needs no display and leaves pyplot alone."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


class Interval(NamedTuple):
    """A value as text. A page sets its two errors, if it has any, one above the other."""

    value: str
    above: str = ""
    below: str = ""
    unit: str = ""

    def __str__(self) -> str:
        return " ".join(filter(None, self))


def _element(tag: str, text: object, attributes: str = "") -> str:
    content = html.escape(str(text))
    if isinstance(text, Interval):
        value, above, below, unit = map(html.escape, text)
        errors = f'<span class="errors"><span>{above}</span> <span>{below}</span></span>'
        content = (
            f'<span class="interval">{value}{errors * bool(above)} <small>{unit}</small></span>'
        )
    return f"<{tag}{attributes}>{content}</{tag}>"


class Page:
    """A page that is written from top to bottom."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._parts = [_element("h1", title)]

    def heading(self, text: str) -> None:
        self._parts.append(_element("h2", text))

    def paragraph(self, text: str, warning: bool = False) -> None:
        self._parts.append(_element("p", text, ' class="warning"' if warning else ""))

    def note(self, text: str) -> None:
        """Small print, or a subtitle if it follows the title."""
        self._parts.append(_element("p", text, _NOTE))

    def code(self, text: str) -> None:
        self._parts.append(_element("pre", text))

    def banner(self, verdict: str, faults: Sequence[str]) -> None:
        """It is green only if there are no faults."""
        lines = "".join(_element("p", text) for text in (verdict, *faults))
        self._parts.append(f'<div class="banner{" failed" * bool(faults)}">{lines}</div>')

    def cards(self, figures: Iterable[tuple[str, object]]) -> None:
        """A few named figures, in large print."""
        self._list("cards", (("", _element("dt", k) + _element("dd", v)) for k, v in figures))

    def checklist(self, checks: Iterable[tuple[str, bool, str]]) -> None:
        """Each check's name, whether it passed, and what it found."""
        entries = [
            ("passed" if passed else "failed", _element("dt", name) + _element("dd", finding))
            for name, passed, finding in checks
        ]
        self._list("entries", entries)

    def definitions(self, rows: Iterable[tuple[str, str, str, str]]) -> None:
        """Names, values, remarks and code. Unlike a table's columns, they stack on a phone."""
        entries = []
        for name, value, remark, code in rows:
            aside = f"<dd{_NOTE}>{_element('span', remark)} {_element('code', code)}</dd>"
            entries.append(("", _element("dt", name) + _element("dd", value) + aside))
        self._list("entries", entries)

    def _list(self, kind: str, entries: Iterable[tuple[str, str]]) -> None:
        body = "\n".join(f'<div class="{state}">{content}</div>' for state, content in entries)
        self._parts.append(f'<dl class="{kind}">\n{body}\n</dl>')

    @contextlib.contextmanager
    def columns(self) -> Iterator[None]:
        """What is added in the block stands side by side, where the screen is wide enough."""
        self._parts.append('<div class="columns">')
        yield
        self._parts.append("</div>")

    def table(self, rows: Iterable[Sequence[object]], header: Sequence[str] | None = None) -> None:
        """Without a ``header``, the first cell of each row is its label."""
        lines = ["".join(_element("th", name) for name in header)] if header else []
        for row in rows:
            tags = ["td" if header or index else "th" for index in range(len(row))]
            lines.append("".join(map(_element, tags, row)))
        body = "\n".join(f"<tr>{line}</tr>" for line in lines)
        self._parts.append(f'<div class="table"><table>\n{body}\n</table></div>')

    def figure(self, figure: "Figure", caption: str) -> None:
        """Embed a matplotlib figure."""
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=max(130, _FEWEST_PIXELS / figure.get_figwidth()))
        source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
        image = f'<img src="{source}" alt="{html.escape(caption)}">'
        self._parts.append(f"<figure>{image}{_element('figcaption', caption)}</figure>")

    def html(self) -> str:
        return "\n".join(
            [
                '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
                '<meta name="viewport" content="width=device-width, initial-scale=1">',
                f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
                _element("title", self._title),
                f"<style>{_STYLE}</style>\n</head>\n<body>",
                *self._parts,
                "</body>\n</html>\n",
            ]
        )

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        with atomic_path(path, overwrite) as temporary:
            temporary.write_text(self.html(), encoding="utf-8", errors="replace")
