"""Self-contained HTML pages: every text is escaped, and every figure is embedded."""

import base64
import html
import io
import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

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
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def new_figure(width: float = 11.0, height: float = 3.6) -> "Figure":
    """A matplotlib figure (sizes in inches) that needs no display and leaves pyplot alone."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def _element(tag: str, text: object, attributes: str = "") -> str:
    return f"<{tag}{attributes}>{html.escape(str(text))}</{tag}>"


class Page:
    """A page that is written from top to bottom."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._parts = [_element("h1", title)]

    def heading(self, text: str) -> None:
        self._parts.append(_element("h2", text))

    def paragraph(self, text: str, warning: bool = False) -> None:
        self._parts.append(_element("p", text, ' class="warning"' if warning else ""))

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
        figure.savefig(buffer, format="png", dpi=130)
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
