"""The manual's Python runs, its commands and ini lines parse, and its links lead somewhere."""

import configparser
import re
import shlex

import pytest
import yaml
from bilby_pipe.parser import create_parser
from manual.pages import FENCED, MANUAL, PAGES, ROOT, needs_mpi, pages_with, snippets

from bilby_roq_pv2 import __version__, cli


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@each(pages_with("python"))
def test_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    if page.name == "README.md":
        # Its one-line change goes into an ordinary script.
        exec(snippets(ROOT / "docs" / "scripts.md", "python")[0], namespace)
    for snippet in snippets(page, "python"):
        if not needs_mpi(snippet):  # test_commands.py runs that
            exec(compile(snippet, page.name, "exec"), namespace)
    assert len(namespace) > 2


def test_our_commands_parse():
    shell = "".join(code for page in PAGES for code in snippets(page, "sh")).replace("\\\n", " ")
    lines = [shlex.split(line, comments=True) for line in shell.splitlines()]
    ours = [words[1:] for words in lines if words[:1] == ["bilby-roq-pv2"]]
    assert {words[0] for words in ours} >= {"analyse", "build", "campaign", "check", "compare"}
    for words in ours:
        assert cli._parser(words).parse_args(words).run


@each(pages_with("ini"))
def test_ini_lines_parse(page, tmp_path):
    for snippet in snippets(page, "ini"):
        (tmp_path / "run.ini").write_text(snippet)
        parsed, unknown = create_parser().parse_known_args([str(tmp_path / "run.ini")])
        assert unknown == []
        for key, value in re.findall(r"^(\S+) = (.*)", snippet, re.MULTILINE):
            assert getattr(parsed, key.replace("-", "_")).split() == value.split()


def test_the_extras_exist():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    named = {x for page in PAGES for x in re.findall(r'"\.\[(\w+)\]"', page.read_text())}
    assert named and named <= set(setup["options.extras_require"])


@each(PAGES)
def test_every_block_is_of_a_kind_that_is_run(page):
    assert {kind for kind, _ in FENCED.findall(page.read_text())} <= {"python", "sh", "ini"}


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each([*PAGES, ROOT / "CONTRIBUTING.md"])
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in MANUAL if f"docs/{page.name}" not in readme] == []


def test_the_citation_is_of_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == __version__
