import base64
from html.parser import HTMLParser

import pytest

from bilby_roq_pv2.page import Page, new_figure

TEXT = '"><script>alert(1)</script> & η < 1'


class Reader(HTMLParser):
    def __init__(self):
        super().__init__()
        self.tags, self.texts = [], []

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


def test_text_stays_text_and_figures_are_embedded(tmp_path):
    page = Page(TEXT)
    page.heading(TEXT)
    page.paragraph(TEXT, warning=True)
    page.table([[TEXT]], header=[TEXT])
    page.figure(new_figure(1, 1), TEXT)
    page.save(tmp_path / "page.html")
    reader = Reader()
    reader.feed((tmp_path / "page.html").read_text(encoding="utf-8"))
    tags = dict(reader.tags)
    assert "script" not in tags and reader.texts.count(TEXT) == 7 and tags["img"]["alt"] == TEXT
    assert base64.b64decode(tags["img"]["src"].split(",")[1]).startswith(b"\x89PNG")
    with pytest.raises(FileExistsError):
        page.save(tmp_path / "page.html")
