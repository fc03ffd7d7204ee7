"""Make a static site of the executed notebooks, the report and the manual. It needs no network, then or later."""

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
from pygments.formatters import HtmlFormatter

PROJECT = Path(__file__).resolve().parents[1]
EXECUTED = PROJECT / "build" / "executed" / "figures"
_NOT_IN_A_BOOK = {"quick-only", "live-only"}
_MATHEMATICS = re.compile(r"\$\$(.+?)\$\$|\$([^$\n]+)\$", re.DOTALL)
_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><link rel="icon" href="data:,"><link rel="stylesheet" href="{style}"></head>
<body><nav>{contents}</nav><main>{body}</main></body></html>
"""


def is_current(notebook: Path) -> bool:
    """Whether the paper-scale run has executed these very cells, to the end."""
    if not (executed := EXECUTED / notebook.name).exists():
        return False
    ran = nbformat.read(executed, 4)
    cells = [cell for cell in ran.cells if "injected-parameters" not in cell.metadata.get("tags", ())]
    finished = all(cell.metadata.get("papermill", {}).get("status") == "completed" for cell in cells)
    return finished and [cell.source for cell in cells] == [c.source for c in nbformat.read(notebook, 4).cells]


def _rendered(source: Path, executed: Path) -> BeautifulSoup:
    if source.suffix == ".md":
        notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_markdown_cell(source.read_text("utf-8"))])
    else:
        notebook = nbformat.read(executed / source.name, 4)
        notebook.cells = [c for c in notebook.cells if _NOT_IN_A_BOOK.isdisjoint(c.metadata.get("tags", ()))]
        for cell in notebook.cells:  # folders are this machine's own
            if "injected-parameters" in cell.metadata.get("tags", ()):
                settings = re.sub(r"(?m)^(output =|results =|# Parameters).*\n?", "", cell.source)
                cell.source = settings.strip() and f"# At paper scale\n{settings}"
        notebook.cells = [cell for cell in notebook.cells if cell.source]
    exporter = HTMLExporter(template_name="basic", exclude_input_prompt=True, exclude_output_prompt=True)
    page = BeautifulSoup(exporter.from_notebook_node(notebook)[0], "html.parser")
    for needless in page.select("a.anchor-link, script"):
        needless.decompose()
    for heading in page.select("h1, h2, h3, h4") if source.suffix == ".md" else []:  # as GitHub names them
        heading["id"] = re.sub(r"[^\w\- ]", "", heading.get_text().lower()).replace(" ", "-")
    for text in page.find_all(string=_MATHEMATICS):
        if not text.find_parent(["pre", "code"]):
            text.replace_with(BeautifulSoup(_with_mathml(text), "html.parser"))
    return page


def _with_mathml(text: str) -> str:
    """Browsers draw MathML themselves, so no script is needed."""
    return "".join(
        convert(part, display="block" if place % 3 == 1 else "inline") if place % 3 else html.escape(part)
        for place, part in enumerate(_MATHEMATICS.split(text))
        if part
    )


def _place(source: Path) -> Path:
    """Of a page, within the site."""
    path = source.relative_to(PROJECT)
    return path.with_name("index.html") if path.name == "README.md" else path.with_suffix(".html")


def _relink(element: Tag, source: Path, pages: dict[Path, BeautifulSoup], site: Path) -> str | None:
    """Point a link at a page, or at a copy of its file. Returns what is wrong with it."""
    attribute = "src" if element.name == "img" else "href"
    url = urlsplit(str(element[attribute]))
    if url.scheme:
        return None
    target = (source.parent / unquote(url.path)).resolve() if url.path else source
    if target in pages:
        named = {unquote(str(each["id"])): each["id"] for each in pages[target].select("[id]")}
        if url.fragment and unquote(url.fragment) not in named:
            return f"{source.name}: {target.name} has no heading {url.fragment}"
        ending = f"#{named[unquote(url.fragment)]}" if url.fragment else ""
        element[attribute] = os.path.relpath(_place(target), _place(source).parent) + ending
    elif target.is_file() and target.is_relative_to(PROJECT):
        (copy := site / target.relative_to(PROJECT)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(target, copy)
    else:
        return f"{source.name}: no file {url.path}"
    return None


def build(site: Path, executed: Path = EXECUTED) -> int:
    """Returns 1 if a link leads nowhere."""
    parts = {
        "": [PROJECT / "README.md", PROJECT / "figures" / "README.md"],
        "Notebooks": sorted(PROJECT.glob("notebooks/*.ipynb")),
        "Manual": [*sorted(PROJECT.glob("docs/*.md")), PROJECT / "data" / "README.md"],
    }
    pages = {source: _rendered(source, executed) for sources in parts.values() for source in sources}
    titles = {source: html.escape((page.h1 or page).get_text()) for source, page in pages.items()}
    shutil.rmtree(site, ignore_errors=True)
    site.mkdir(parents=True)
    style = Path(__file__).with_name("book.css").read_text() + HtmlFormatter().get_style_defs(".highlight")
    (site / "book.css").write_text(style)
    faults = []
    for source, page in pages.items():
        faults += [_relink(element, source, pages, site) for element in page.select("a[href], img[src]")]
        here, contents = _place(source), ""
        for part, sources in parts.items():
            contents += f"<h2>{part}</h2>" * bool(part)
            for each in sources:
                current = ' aria-current="page"' * (each == source)
                contents += f'<a href="{os.path.relpath(_place(each), here.parent)}"{current}>{titles[each]}</a>'
        style = os.path.relpath("book.css", here.parent)
        (site / here).parent.mkdir(exist_ok=True)
        (site / here).write_text(
            _PAGE.format(title=titles[source], style=style, contents=contents, body=page), "utf-8"
        )
    for fault in filter(None, faults):
        print(f"Broken link in {fault}")
    print(f"Open {os.path.relpath(site / 'index.html')}.")
    return any(faults)
