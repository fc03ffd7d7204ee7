"""Show and export tables whose cells may be estimates."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from almab.paper.claims.statistics import Estimate, short

# Plain LaTeX cannot set these characters as text, or sets others in their place.
_LATEX_SYMBOLS: dict[str, Any] = {
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "∞": r"$\infty$",
    "×": r"$\times$",
    "±": r"$\pm$",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "−": "$-$",
    "–": "--",
    "²": "$^2$",
    "°": r"$^\circ$",
    "†": r"$\dagger$",
    "✓": r"$\surd$",
    "√": r"$\surd$",
    "Δ": r"$\Delta$",
    "α": r"$\alpha$",
    "β": r"$\beta$",
    "ε": r"$\varepsilon$",
    "η": r"$\eta$",
    "λ": r"$\lambda$",
    "µ": r"$\mu$",
    "σ": r"$\sigma$",
}
_LATEX_ESCAPES = str.maketrans({mark: "\\" + mark for mark in "%&#_{}"})
_ESTIMATE_PARTS = (
    "low",
    "high",
    "p",
    "tests",
)  # In a CSV file, each of these has a column beside that of the value.


class Prose(str):
    """A string that a notebook shows as Markdown.

    Unlike IPython's own class, it also leaves its text in the cell's output, where nbval can compare it.

    Examples
    --------
    >>> from almab.paper import Prose
    >>> Prose("UCB is **ahead**.")
    UCB is **ahead**.
    """

    def __repr__(self) -> str:
        return str(self)

    def _repr_markdown_(self) -> str:
        return str(self)


class Table:
    """A table that a notebook shows rounded, with the interval of each estimate in brackets.

    Parameters
    ----------
    frame : DataFrame, Series or list of dict
        The table. An index that has a name becomes a column.
    digits : int
        The number of significant digits shown of a plain number.

    Examples
    --------
    >>> from almab.paper import Table, mean
    >>> table = Table([{"Method": "UCB", "Regret": mean([4, 5, 6])}])
    >>> table
    Method         Regret
       UCB 5 [2.52, 7.48]
    >>> list(table.numbers())
    ['Method', 'Regret', 'Regret low', 'Regret high']
    """

    def __init__(self, frame: pd.DataFrame | pd.Series | list[dict[str, Any]], digits: int = 3) -> None:
        self.frame = pd.DataFrame(frame)
        self.digits = digits
        if any(self.frame.index.names):
            self.frame = self.frame.rename_axis(index=_with_capital).reset_index()

    @property
    def text(self) -> pd.DataFrame:
        """The cells as they are shown."""
        return pd.DataFrame(
            {name: [_cell_text(cell, self.digits) for cell in column] for name, column in self.frame.items()}
        )

    def __repr__(self) -> str:
        return self.text.to_string(index=False)

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            return self.text.to_html(index=False, border=0, justify="right")

    def markdown(self) -> str:
        """Write the table in Markdown."""
        text = self.text
        header = [str(name) for name in text.columns]
        rows = [header, ["---"] * len(header), *text.to_numpy()]
        return "\n".join(_markdown_row(row) for row in rows)

    def numbers(self) -> pd.DataFrame:
        """Return the table unrounded, with further columns for the intervals and p-values of its estimates."""
        columns = {}
        for name, column in self.frame.items():
            columns[name] = [cell.value if isinstance(cell, Estimate) else cell for cell in column]
            for part in _ESTIMATE_PARTS:
                values = [getattr(cell, part, math.nan) for cell in column]
                if not all(math.isnan(value) for value in values):
                    columns[f"{name} {part}"] = values
        return pd.DataFrame(columns)

    def save(self, folder: Path, name: str) -> None:
        """Write the numbers to `NAME.csv` in `folder`, and the text to `latex/NAME.tex`."""
        self.numbers().to_csv(folder / f"{name}.csv", index=False, float_format="%.6g")
        (folder / "latex").mkdir(exist_ok=True)
        (folder / "latex" / f"{name}.tex").write_text(self._latex(), encoding="utf-8")

    @classmethod
    def load(cls, path: Path) -> "Table":
        """Read a CSV file that `save` wrote, and put its estimates together again."""
        text = pd.read_csv(path, dtype=str, keep_default_na=False)
        parts = {f"{name} {part}" for name in text for part in _ESTIMATE_PARTS}
        rows = text.to_dict("records")
        columns = {}
        for name in text.columns.difference(parts, sort=False):
            cells = [_loaded_cell(row, name) for row in rows]
            columns[name] = pd.Series(cells, dtype=object)
        return cls(pd.DataFrame(columns))

    def _latex(self) -> str:
        # The table is written out here because pandas' exporter needs Jinja, which the base install lacks.
        text = self.text
        lines = [
            r"\begin{tabular}{" + "l" * len(text.columns) + "}",
            r"\toprule",
            _latex_row(str(name) for name in text.columns),
            r"\midrule",
            *(_latex_row(row) for row in text.to_numpy()),
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join(lines).translate(str.maketrans(_LATEX_SYMBOLS)) + "\n"


class BesidePaperScale(Table):
    """A quick run's table, which shows the same table from the paper-scale run in its place.

    A notebook stores both forms of an output. A reader sees the HTML, and nbval also compares the plain text.
    """

    def __init__(self, quick: Table, paper_scale: Table) -> None:
        super().__init__(quick.frame, quick.digits)
        self.paper_scale = paper_scale

    def __repr__(self) -> str:
        return f"In a quick run, for nbval to compare:\n{super().__repr__()}"

    def _repr_html_(self) -> str:
        return self.paper_scale._repr_html_()


def of_methods(table: Table, methods: Iterable[str]) -> Table:
    """Return some methods' rows of a table, so that a notebook can show them in a cell of their own."""
    methods = list(methods)
    rows = Table(table.frame[table.frame["Method"].isin(methods)], table.digits)
    if isinstance(table, BesidePaperScale):
        return BesidePaperScale(rows, of_methods(table.paper_scale, methods))
    return rows


def _loaded_cell(row: dict[str, str], column: str) -> Estimate | float | str | None:
    """Turn the text of a saved cell, and of the cells beside it, back into what was saved."""
    text = row[column]
    low, high, p, tests = (float(row.get(f"{column} {part}") or "nan") for part in _ESTIMATE_PARTS)
    if not text:
        return None
    if not math.isnan(low):
        return Estimate(float(text), low, high, p=p, tests=tests)
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        return text


def _with_capital(name: str) -> str:
    return name[:1].upper() + name[1:]


def _cell_text(cell: Any, digits: int) -> str:
    if cell is None:
        return ""
    if isinstance(cell, float):
        return "" if math.isnan(cell) else short(cell, digits)
    return str(cell)


def _markdown_row(cells: Iterable[str]) -> str:
    escaped = [cell.replace("|", r"\|") for cell in cells]
    return f"| {' | '.join(escaped)} |"


def _latex_row(cells: Iterable[str]) -> str:
    return " & ".join(_latex_cell(cell) for cell in cells) + r" \\"


def _latex_cell(text: str) -> str:
    """Escape a cell's text, except between dollar signs, where it is mathematics already."""
    parts = text.split("$")
    for outside_mathematics in range(0, len(parts), 2):
        parts[outside_mathematics] = parts[outside_mathematics].translate(_LATEX_ESCAPES)
    return "$".join(parts)
