"""The manual's pages, and the code blocks in them."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", *MANUAL]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def snippets(page, language):
    return [code for kind, code in FENCED.findall(page.read_text()) if kind == language]


def pages_with(language):
    return [page for page in PAGES if snippets(page, language)]


def needs_mpi(snippet):
    return "MPIPool" in snippet
