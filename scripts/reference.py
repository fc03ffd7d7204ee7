"""List almab's public names, and write their docstrings as the Markdown of an API reference."""

import inspect
import re
import textwrap
from itertools import chain
from types import ModuleType
from typing import Any

from docstring_parser import Docstring, DocstringMeta, DocstringParam, DocstringRaises, DocstringReturns
from docstring_parser.numpydoc import NumpydocParser, Section

import almab
import almab.core
import almab.paper
from almab._optimiser.views.advice import Advice

_LINE_WIDTH = 100  # a longer signature would need scrolling, so it is wrapped
_HEADINGS = {"param": "Parameters", "attribute": "Attributes", "other_param": "Other parameters"}


def exported(package: ModuleType) -> dict[str, Any]:
    return {name: getattr(package, name) for name in package.__all__}


def members(name: str, owner: type | ModuleType) -> dict[str, Any]:
    """The public methods and properties of a class, or the functions that a module defines, in source order."""
    namespaces = owner.__mro__ if inspect.isclass(owner) else [owner]
    found = {}
    for member_name in chain.from_iterable(map(vars, namespaces)):
        member = getattr(owner, member_name)
        is_imported = inspect.ismodule(owner) and inspect.getmodule(member) is not owner
        if member_name.startswith("_") or is_imported:
            continue
        if inspect.isroutine(member) or isinstance(member, property):
            found[f"{name}.{member_name}"] = member
    return found


def library_names() -> dict[str, Any]:
    """`Study` with its members, the rest of `almab.__all__`, and the sampler, which that list leaves out."""
    study = {"Study": almab.Study} | members("Study", almab.Study)
    return study | exported(almab) | {"OptunaSampler": almab.OptunaSampler}


def returned_classes() -> dict[str, type]:
    """The classes that users never import, but get from the library's functions and methods."""
    found: dict[str, type] = {}
    for function in filter(inspect.isroutine, library_names().values()):
        annotation = inspect.formatannotation(inspect.signature(function).return_annotation)
        for word in re.findall(r"\w+", annotation):
            named = inspect.unwrap(function).__globals__.get(word)
            if inspect.isclass(named) and named.__module__.startswith("almab.") and word not in almab.__all__:
                found[word] = named
    # Study imports this class only when it is needed, because Matplotlib is slow to import.
    return found | {"Advice": Advice}


def paper_names() -> dict[str, Any]:
    """`almab.paper.__all__`, with the members of `Notebook` and `baselines` after their owners."""
    found = {}
    for name, thing in exported(almab.paper).items():
        found[name] = thing
        if name in ("Notebook", "baselines"):
            found |= members(name, thing)
    return found


def parsed_docstring(thing: Any) -> Docstring:
    parser = NumpydocParser()
    parser.add_section(Section("Examples", "examples"))  # kept whole, where the default would split it
    return parser.parse(inspect.getdoc(thing) or "")


def parameters_of(thing: Any) -> list[inspect.Parameter]:
    """What a caller may pass. A property has none, and nor has a class without a constructor of ours."""
    if not callable(thing):
        return []
    if inspect.isclass(thing):
        constructors = filter(inspect.isfunction, [thing.__new__, inspect.getattr_static(thing, "__init__")])
        if not any(constructor.__module__.startswith("almab") for constructor in constructors):
            return []
    return [parameter for parameter in inspect.signature(thing).parameters.values() if parameter.name != "self"]


def _call(name: str, thing: Any) -> str:
    """How to call it. The types are left to the docstring, which says them more plainly."""
    untyped = [parameter.replace(annotation=parameter.empty) for parameter in parameters_of(thing)]
    call = name + str(inspect.Signature(untyped)).replace("=Ellipsis", "=...")
    call = re.sub(r"<function (\w+) at \w+>", r"\1", call)
    return textwrap.fill(call, _LINE_WIDTH, subsequent_indent="    ", break_on_hyphens=False)


def _with_code_blocks(text: str) -> str:
    """Fence each run of doctest lines, which lasts from `>>>` to the next blank line."""
    return re.sub(r"(?m)^>>>.*(?:\n.+)*", lambda found: f"\n```pycon\n{found[0]}\n```", text)


def _list_item(name: str | None, type_name: str | None, description: str | None) -> str:
    label = []
    if name:
        label.append(f"**`{name}`**")
    if type_name:
        label.append(f"`{type_name.replace('`', '')}`")
    return f"- {' : '.join(label)}<br>\n{textwrap.indent(description or '', '  ')}"


def _part(part: DocstringMeta) -> str:
    """One parameter, returned value or exception, or a whole section of prose."""
    if isinstance(part, DocstringParam):
        return _list_item(part.arg_name, part.type_name, part.description)
    if isinstance(part, DocstringReturns):
        return _list_item(part.return_name, part.type_name, part.description)
    if isinstance(part, DocstringRaises):
        return _list_item(None, part.type_name, part.description)
    return _with_code_blocks(part.description or "")


def _entry(name: str, thing: Any, show_call: bool) -> str:
    level = "###" if "." in name else "##"
    paragraphs = [f"{level} `{name}`"]
    if isinstance(thing, str):
        return f"{paragraphs[0]}\n\nThe name of a method in tables and figures: `{thing!r}`."
    if show_call and callable(thing):
        paragraphs.append(f"```python\n{_call(name, thing)}\n```")
    docstring = parsed_docstring(thing)
    paragraphs.append(_with_code_blocks(docstring.description or ""))
    for part in docstring.meta:
        kind = part.args[0]
        heading = f"**{_HEADINGS.get(kind, kind.replace('_', ' ').capitalize())}**"
        if heading not in paragraphs:
            paragraphs.append(heading)
        paragraphs.append(_part(part))
    return "\n\n".join(paragraphs)


def _page(title: str, purpose: str, names: dict[str, Any], returned: dict[str, type]) -> str:
    index = [f"[`{name}`](#{name.lower().replace('.', '')})" for name in names | returned]
    entries = [_entry(name, thing, show_call=name not in returned) for name, thing in (names | returned).items()]
    return "\n\n".join([f"# {title}", purpose, ", ".join(index), *entries]) + "\n"


def reference_pages() -> dict[str, str]:
    """The Markdown of each page, by the name that it would have in docs/."""
    library = "Every public name of the library, and then the objects that its functions return."
    paper = "The names that [the notebooks](notebooks.md) are written in."
    core = "The paper's Algorithm 1. [The first notebook](../notebooks/01_framework.ipynb) explains it."
    return {
        "reference-core.md": _page("almab.core", core, exported(almab.core), {}),
        "reference.md": _page("almab", library, library_names(), returned_classes()),
        "reference-paper.md": _page("almab.paper", paper, paper_names(), {}),
    }
