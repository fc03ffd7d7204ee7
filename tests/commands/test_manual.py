"""The manual's examples and links, and the book that is made from it."""

import importlib
import re
import runpy
from pathlib import Path

import pytest
from bs4 import BeautifulSoup

import almab
import almab.paper

PROJECT = Path(__file__).resolve().parents[2]
agree = runpy.run_path(str(PROJECT / "notebooks/conftest.py"))["agree"]
PAGES = [PROJECT / "README.md", *sorted(PROJECT.glob("docs/*.md")), PROJECT / "data/README.md"]
PAGES_WITH_CODE = [page for page in PAGES if "```python" in page.read_text("utf-8")]


def script(name):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(PROJECT / "scripts")
        return importlib.import_module(name)


def differences(page, folder):
    examples = script("examples")
    outputs = examples.run_examples(page, folder)
    return [
        f"{example.code}\nThe page shows:\n{example.shown}\nIt printed:\n{output}"
        for example, output in zip(examples.examples_in(page), outputs, strict=True)
        if not agree(example.shown, output, **example.tolerance)
    ]


@pytest.mark.parametrize("page", PAGES_WITH_CODE, ids=lambda page: page.relative_to(PROJECT).as_posix())
def test_a_page_shows_what_its_examples_print(page, tmp_path):
    assert len(script("examples").examples_in(page)) == page.read_text("utf-8").count("```python")
    found = differences(page, tmp_path)
    assert not found, "\n".join([*found, "If the change is meant, run: python scripts/examples.py"])


def test_stale_outputs_and_pictures_are_noticed_and_renewed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nx = 2.5\nprint(x)\n```\n\n```text\n2.8\n```\n\n"
        '```python\nprint(x)\n```\n\n<!-- tolerance: {"absolute": 0.5} -->\n\n```text\n2.8\n```\n\n'
        "```python\nimport warnings\nwarnings.warn('Look')\n```\n\n"
        "```python\nfrom pathlib import Path\nPath('plot.png').write_text('new')\n```\n\n```text\nGone\n```\n\n"
        "![A plot](plot.png)\n"
    )
    assert len(differences(page, tmp_path / "before")) == 3
    script("examples").renew([page])
    assert differences(page, tmp_path / "after") == []
    renewed = script("examples").examples_in(page)
    assert [example.shown for example in renewed] == ["2.5\n", "2.5\n", "UserWarning: Look\n", ""]
    assert renewed[1].tolerance == {"absolute": 0.5}
    assert (tmp_path / "plot.png").read_text() == "new"


def test_an_example_that_fails_is_named(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 0\n```\n\n```python\n1 / x\n```\n")
    with pytest.raises(RuntimeError, match="(?s)Example 2 of page.md.*ZeroDivisionError"):
        script("examples").renew([page])


def test_links_in_the_docs_lead_somewhere():
    for page in [PROJECT / "README.md", *PROJECT.glob("*/*.md")]:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_readme_lists_every_page_of_the_manual():
    assert sorted(script("book").manual_pages()) == sorted(PAGES[1:])


def test_the_interface_page_has_every_public_name():
    page = (PROJECT / "docs/interface.md").read_text("utf-8")
    members = [name for name in dir(almab.Study) if not name.startswith("_")]
    assert [name for name in almab.__all__ + members if not re.search(rf"`(Study\.)?{name}`", page)] == []


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("book")
    assert script("book").build(folder, PROJECT / "notebooks") == []
    return folder


def test_the_book_has_working_links_and_mathematics_and_needs_no_network(site):
    pages = {path: path.read_text("utf-8") for path in site.rglob("*.html")}
    assert len(pages) > len(list(PROJECT.glob("notebooks/*.ipynb"))) + len(PAGES)
    for path, page in pages.items():
        assert not re.search(r'<script|src="https?:', page)
        for target in re.findall(r'(?:href|src)="(?!https?:|data:)([^"#]+)', page):
            assert (path.parent / target).exists(), f"{path.name}: {target}"
    theory = pages[site / "notebooks/14_theory.html"]
    assert "<msup>" in theory and "\\alpha" not in theory and "quick version" not in theory


def test_the_book_begins_its_manual_with_the_tutorial(site):
    sidebar = BeautifulSoup((site / "index.html").read_text("utf-8"), "html.parser").nav
    links = sidebar.find("h2", string="Manual").find_next_siblings("a")
    assert [link["href"] for link in links[:2]] == ["docs/tutorial.html", "docs/own-study.html"]


def test_the_reference_has_every_public_name_with_its_docstring(site):
    def reference(name):
        return BeautifulSoup((site / "docs" / name).read_text("utf-8"), "html.parser").main

    def headings(page):
        return {heading.get_text() for heading in page.select("h2, h3")}

    library = reference("reference.html")
    members = {f"Study.{name}" for name in dir(almab.Study) if not name.startswith("_")}
    members -= {"Study.labels", "Study.stop_reason"}  # plain attributes have no docstrings of their own
    returned = {"Trial", "Recommendation", "NextRuns", "Replay", "Advice"}
    assert headings(library) >= {*almab.__all__, "OptunaSampler", *members, *returned}
    assert headings(reference("reference-core.html")) >= set(almab.core.__all__)
    assert headings(reference("reference-paper.html")) >= set(almab.paper.__all__)
    for line in almab.Study.tell.__doc__.splitlines():
        if ">>>" in line:
            assert line.strip() in library.get_text()
    assert "Study.tell(id, value" in library.get_text()
