"""Make a static site of the manual, the API reference, the report and the executed notebooks.

The site has no scripts, and needs no network either to build or to read.
"""

import html
import os
import re
import shutil
from pathlib import Path
from urllib.parse import unquote, urlsplit

import nbformat
from bs4 import BeautifulSoup, Tag
from latex2mathml.converter import convert
from nbconvert import HTMLExporter
from nbformat import NotebookNode
from pygments.formatters import HtmlFormatter
from reference import reference_pages

from almab.paper.claims.verdicts import anchor

PROJECT = Path(__file__).resolve().parents[1]
EXECUTED = PROJECT / "build" / "executed" / "figures"
_TAGS_LEFT_OUT = {"quick-only", "live-only", "bookkeeping"}
_INJECTED = "injected-parameters"  # papermill's tag for the cell that it adds
_MATHEMATICS = re.compile(r"\$\$(?P<block>.+?)\$\$|\$(?P<inline>[^$\n]+)\$", re.DOTALL)
_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><link rel="icon" href="data:,"><link rel="stylesheet" href="{style}"></head>
<body><nav>{contents}</nav><main>{body}</main></body></html>
"""


def _tags(cell: NotebookNode) -> set[str]:
    return set(cell.metadata.get("tags", ()))


def is_current(notebook: Path) -> bool:
    """Whether the paper-scale run has executed this notebook's present cells, to the end."""
    executed = EXECUTED / notebook.name
    if not executed.exists():
        return False
    ran = [cell for cell in nbformat.read(executed, 4).cells if _INJECTED not in _tags(cell)]
    present = nbformat.read(notebook, 4).cells
    finished = all(cell.metadata.get("papermill", {}).get("status") == "completed" for cell in ran)
    return finished and [cell.source for cell in ran] == [cell.source for cell in present]


def manual_pages() -> list[Path]:
    """The pages of the manual in reading order, which is that of the README's table."""
    readme = (PROJECT / "README.md").read_text("utf-8")
    section = readme.split("\n## Manual\n")[1].split("\n## ")[0]
    return [PROJECT / target for target in re.findall(r"(?m)^\| \[.*?\]\((.*?)\)", section)]


def _to_html(cells: list[NotebookNode]) -> BeautifulSoup:
    exporter = HTMLExporter(template_name="basic", exclude_input_prompt=True, exclude_output_prompt=True)
    body, _ = exporter.from_notebook_node(nbformat.v4.new_notebook(cells=cells))
    page = BeautifulSoup(body, "html.parser")
    for needless in page.select("a.anchor-link, script"):
        needless.decompose()
    for text in page.find_all(string=_MATHEMATICS):
        if not text.find_parent(["pre", "code"]):
            text.replace_with(BeautifulSoup(_with_mathml(text), "html.parser"))
    return page


def _with_mathml(text: str) -> str:
    """HTML for text with LaTeX in it. Browsers draw MathML themselves, so no script is needed."""
    pieces = []
    position = 0
    for formula in _MATHEMATICS.finditer(text):
        display = "block" if formula["block"] else "inline"
        pieces.append(html.escape(text[position : formula.start()]))
        pieces.append(convert(formula[display], display=display))
        position = formula.end()
    pieces.append(html.escape(text[position:]))
    return "".join(pieces)


def _markdown_page(text: str) -> BeautifulSoup:
    page = _to_html([nbformat.v4.new_markdown_cell(text)])
    for heading in page.select("h1, h2, h3, h4"):  # named as on GitHub, so that the same links work in both
        heading["id"] = anchor(heading.get_text())
    return page


def _notebook_page(executed: Path) -> BeautifulSoup:
    cells = []
    for cell in nbformat.read(executed, 4).cells:
        if _INJECTED in _tags(cell):
            # The folders are those of the machine that ran it, and mean nothing to a reader.
            settings = re.sub(r"(?m)^(output =|results =|# Parameters).*\n?", "", cell.source)
            cell.source = f"# At paper scale\n{settings}" if settings.strip() else ""
        if cell.source and _TAGS_LEFT_OUT.isdisjoint(_tags(cell)):
            cells.append(cell)
    return _to_html(cells)


def _place(source: Path) -> Path:
    """Where a source's page goes, relative to the top of the site."""
    path = source.relative_to(PROJECT)
    return path.with_name("index.html") if path.name == "README.md" else path.with_suffix(".html")


def _link(source: Path, target: Path) -> str:
    """The address of the target's page, as seen from the source's."""
    return os.path.relpath(_place(target), _place(source).parent)


def _relink(element: Tag, source: Path, pages: dict[Path, BeautifulSoup], site: Path) -> str | None:
    """Point a link at its target's page, or copy the file that it names into the site.

    Returns what is wrong with the link, if anything.
    """
    attribute = "src" if element.name == "img" else "href"
    url = urlsplit(str(element[attribute]))
    if url.scheme:
        return None
    target = (source.parent / unquote(url.path)).resolve() if url.path else source
    if target in pages:
        address = _link(source, target)
        if url.fragment:
            anchors = {unquote(str(tag["id"])): tag["id"] for tag in pages[target].select("[id]")}
            if unquote(url.fragment) not in anchors:
                return f"{target.name} has no heading {url.fragment}"
            address += f"#{anchors[unquote(url.fragment)]}"
        element[attribute] = address
        return None
    if not (target.is_file() and target.is_relative_to(PROJECT)):
        return f"no file {url.path}"
    copy = site / target.relative_to(PROJECT)
    copy.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(target, copy)
    return None


def _contents(current: Path, parts: dict[str, list[Path]], titles: dict[Path, str]) -> str:
    """The sidebar of the page for `current`."""
    lines = []
    for heading, sources in parts.items():
        if heading:
            lines.append(f"<h2>{heading}</h2>")
        for source in sources:
            mark = ' aria-current="page"' if source == current else ""
            lines.append(f'<a href="{_link(current, source)}"{mark}>{titles[source]}</a>')
    return "\n".join(lines)


def build(site: Path, executed: Path = EXECUTED) -> list[str]:
    """Write the site, with the notebooks' outputs from the folder `executed`. Returns its broken links."""
    reference = {PROJECT / "docs" / name: text for name, text in reference_pages().items()}
    report = [PROJECT / "figures" / name for name in ("README.md", "causes.md", "claims.md")]
    front = [PROJECT / "README.md", *report]
    manual = manual_pages()
    notebooks = sorted(PROJECT.glob("notebooks/*.ipynb"))
    parts = {"": front, "Manual": manual, "API reference": list(reference), "Notebooks": notebooks}

    markdown = {source: source.read_text("utf-8") for source in front + manual} | reference
    pages = {source: _markdown_page(text) for source, text in markdown.items()}
    pages |= {source: _notebook_page(executed / source.name) for source in notebooks}
    titles = {source: html.escape((page.h1 or page).get_text()) for source, page in pages.items()}

    shutil.rmtree(site, ignore_errors=True)
    site.mkdir(parents=True)
    style = Path(__file__).with_name("book.css").read_text() + HtmlFormatter().get_style_defs(".highlight")
    (site / "book.css").write_text(style)

    broken_links = []
    for source, page in pages.items():
        for element in page.select("a[href], img[src]"):
            fault = _relink(element, source, pages, site)
            if fault:
                broken_links.append(f"{source.relative_to(PROJECT)}: {fault}")
        place = _place(source)
        text = _PAGE.format(
            title=titles[source],
            style=os.path.relpath("book.css", place.parent),
            contents=_contents(source, parts, titles),
            body=page,
        )
        (site / place).parent.mkdir(exist_ok=True)
        (site / place).write_text(text, "utf-8")
    return broken_links
