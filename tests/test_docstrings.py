"""Every public name has a NumPy-style docstring that matches it, and every example in a docstring runs."""

import doctest
import importlib
import inspect
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import almab.core
import almab.paper

PROJECT = Path(__file__).resolve().parents[1]
reference = runpy.run_path(str(PROJECT / "scripts/reference.py"))
RETURNED = reference["returned_classes"]()
# The paper's constants are plain strings, which cannot have docstrings.
PAPER = {name: thing for name, thing in reference["exported"](almab.paper).items() if not isinstance(thing, str)}
PUBLIC = reference["library_names"]() | RETURNED | {f"paper.{name}": thing for name, thing in PAPER.items()}
PUBLIC |= {f"core.{name}": thing for name, thing in reference["exported"](almab.core).items()}
MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(PROJECT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PROJECT.glob("almab/**/*.py"))
    if ">>> " in path.read_text("utf-8")
]


def faults(thing, section="param"):
    """What a docstring lacks. A class that users only receive has its fields in the section "attribute"."""
    docstring = reference["parsed_docstring"](thing)
    entries = [entry for entry in docstring.params if entry.args[0] == section]
    documented = [name.strip(" *\\") for entry in entries for name in entry.arg_name.split(",")]
    parameters = reference["parameters_of"](thing)
    if section == "attribute":  # properties may be listed beside the fields, and private fields need not be
        documented = [name for name in documented if not isinstance(getattr(thing, name, None), property)]
        parameters = [parameter for parameter in parameters if not parameter.name.startswith("_")]
    actual = [parameter.name for parameter in parameters]
    # Only these have an order that matters to a caller.
    positional = [each.name for each in parameters if each.kind != each.KEYWORD_ONLY]
    returns_something = inspect.isroutine(thing) and thing.__annotations__.get("return") not in (None, "None")
    examples = [part.description for part in docstring.meta if part.args[0] == "examples"]

    found = []
    if not docstring.short_description:
        found.append("no summary")
    in_order = [name for name in documented if name in positional] == positional
    if sorted(documented) != sorted(actual) or not in_order:
        found.append(f"documents {documented}, but has {actual}")
    if not all(entry.description for entry in entries):
        found.append("an entry has no description")
    if returns_something and not docstring.returns:
        found.append("no Returns")
    if not any(">>> " in example for example in examples):
        found.append("no Examples")
    return found


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_a_whole_docstring(name):
    assert faults(PUBLIC[name], "attribute" if name in RETURNED else "param") == []


def test_an_incomplete_docstring_is_noticed():
    def scale(value, factor) -> float:
        """Multiply.

        Parameters
        ----------
        value, by : float
        """

    assert faults(scale) == [
        "documents ['value', 'by'], but has ['value', 'factor']",
        "an entry has no description",
        "no Returns",
        "no Examples",
    ]


@pytest.mark.parametrize("module", MODULES_WITH_EXAMPLES)
def test_the_examples_in_a_module_run(module, tmp_path, monkeypatch):
    # Each docstring starts with no names and an empty folder, as it would for a reader who copies it.
    found = doctest.DocTestFinder().find(importlib.import_module(module), globs={})
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = []
    for number, examples in enumerate(found):
        folder = tmp_path / str(number)
        folder.mkdir()
        monkeypatch.chdir(folder)
        monkeypatch.setenv("ALMAB_OUTPUT", str(folder))
        runner.run(examples, out=report.append)
        plt.close("all")
    assert runner.tries > 0
    assert runner.failures == 0, "".join(report)
