"""Show and export tables whose cells may be estimates."""

import math
from pathlib import Path
from typing import Any

import pandas as pd

from almab.paper.claims.statistics import Estimate, short

_LATEX: dict[str, Any] = {
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "∞": r"$\infty$",
    "×": r"$\times$",
    "±": r"$\pm$",
    "<": "$<$",
    ">": "$>$",
}
_LATEX |= {"Δ": r"$\Delta$", "σ": r"$\sigma$", "λ": r"$\lambda$", "α": r"$\alpha$", "β": r"$\beta$", "²": "$^2$"}
_LATEX |= {"ε": r"$\varepsilon$", "–": "--", "−": "$-$", "✓": r"$\surd$"}
_LATEX |= {"†": r"$\dagger$", "√": r"$\surd$", "µ": r"$\mu$", "|": "$|$", "°": r"$^\circ$", "η": r"$\eta$"}


def _text(cell: Any, digits: int) -> str:
    if isinstance(cell, float):
        return "" if math.isnan(cell) else short(cell, digits)
    return "" if cell is None else str(cell)


class Prose(str):
    """Markdown that nbval can compare, which it cannot do with IPython's own class."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_markdown_(self) -> str:
        return str(self)


class Table:
    """A notebook shows it rounded, with intervals in brackets; its CSV has full columns."""

    def __init__(self, frame: pd.DataFrame | pd.Series | list[dict[str, Any]], digits: int = 3) -> None:
        self.frame, self.digits = pd.DataFrame(frame), digits
        if any(self.frame.index.names):
            self.frame = self.frame.rename_axis(index=lambda name: name[:1].upper() + name[1:]).reset_index()

    @property
    def text(self) -> pd.DataFrame:
        return pd.DataFrame(
            {name: [_text(cell, self.digits) for cell in column] for name, column in self.frame.items()}
        )

    def __repr__(self) -> str:
        return self.text.to_string(index=False)

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            return self.text.to_html(index=False, border=0, justify="right")

    def markdown(self) -> str:
        rows = [list(map(str, self.text)), ["---"] * self.text.shape[1], *self.text.to_numpy().tolist()]
        return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows)

    def numbers(self) -> pd.DataFrame:
        columns = {}
        for name, column in self.frame.items():
            columns[name] = [cell.value if isinstance(cell, Estimate) else cell for cell in column]
            for part in ("low", "high", "p"):
                values = [getattr(cell, part, math.nan) for cell in column]
                if not all(map(math.isnan, values)):
                    columns[f"{name} {part}"] = values
        return pd.DataFrame(columns)

    def save(self, folder: Path, name: str) -> None:
        self.numbers().to_csv(folder / f"{name}.csv", index=False, float_format="%.6g")
        # Written out here because pandas' exporter needs Jinja, which the base install lacks.
        header, *rows = (
            " & ".join(map(_latex_cell, row)) + r" \\" for row in [map(str, self.text), *self.text.to_numpy()]
        )
        begin = r"\begin{tabular}{" + "l" * self.frame.shape[1] + "}"
        latex = "\n".join([begin, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}", ""])
        (folder / "latex").mkdir(exist_ok=True)
        (folder / "latex" / f"{name}.tex").write_text(latex.translate(str.maketrans(_LATEX)), encoding="utf-8")


def _latex_cell(text: str) -> str:
    """Text between dollar signs is mathematics already."""
    escapes = str.maketrans({mark: "\\" + mark for mark in "%&#_{}"})
    return "$".join(part if index % 2 else part.translate(escapes) for index, part in enumerate(text.split("$")))
