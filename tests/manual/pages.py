"""The manual's pages, and the code blocks in them."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", *MANUAL]
TUTORIAL = ROOT / "docs" / "tutorial.md"
FENCED = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def snippets(page, language):
    return [code for kind, code in FENCED.findall(page.read_text()) if kind == language]


def pages_with(language):
    """But for the tutorial, whose blocks run in their order in a test of its own."""
    return [page for page in PAGES if snippets(page, language) and page != TUTORIAL]


def needs_mpi(snippet):
    return "MPIPool" in snippet


def add_gw150914(data, folder):
    """Its strain and noise curves, under the names that the manual gives them."""
    for name in ("H1", "L1"):
        (strain,) = data.glob(f"strain/?-{name}_*-1126259446-32.hdf5")
        (folder / f"{name.lower()}.hdf5").symlink_to(strain)
        (folder / f"{name.lower()}.txt").symlink_to(data / "psd" / f"GW150914_{name}_ASD.txt")
