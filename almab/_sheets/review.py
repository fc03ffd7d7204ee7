"""The account of a sheet of results: what its rows and columns were taken for."""

import re
from functools import partial
from itertools import takewhile

from almab._sheets.cells import is_number, key
from almab._sheets.columns import WHY
from almab._sheets.read_report import counted
from almab._sheets.results import Results
from almab._sheets.writing import is_taken
from almab._space.responses import Bound

_STATES = {"pending": "still running", "failed": "failed", "skipped": "left out, as marked"}
_LABEL = re.compile(
    r"(run|entry|exp(eriment)?|sample|no\.?|nr\.?|id|#|column\d+)(no\.?|id|number|#)?|(note|comment|status|date).*"
)


def review(results: Results) -> None:
    table, runs = results.table, results.runs
    done = [run for run in runs if run.state == "done"]
    table.account.note(f"{table.name}: {counted('run', done)} with results, under the header in row {table.top}.")
    for state, text in _STATES.items():
        table.remark([run.row for run in runs if run.state == state], text, serious=False)
    for name in results.columns.responses:
        bounds = [run.row for run in done if isinstance(run.values.get(name), Bound)]
        table.remark(bounds, f"{name!r} is known only as a bound", serious=False)
        table.remark([run.row for run in done if name not in run.values], f"no {name!r}; the rest is used", False)
    if table.book.kind in ("text", "xls"):  # these do not show which cells were formulas
        zeros = [run.row for run in takewhile(lambda run: set(run.values.values()) == {0}, reversed(done))]
        table.remark(zeros, "0 counts as a result. If a formula gave it for none, empty the cell")
    _review_other_rows(results)
    _review_columns(results)


def _review_other_rows(results: Results) -> None:
    table, runs = results.table, {run.row for run in results.runs}
    unrelated = [
        row for row in table.rows if row not in runs and is_taken(results, row, ignoring=results.columns.used)
    ]
    table.remark(unrelated, "skipped, having neither settings nor results", serious=False)
    others = [header for header in table.columns if header not in results.columns.used]
    counting = [run.row for run in results.runs if run.state in ("done", "pending")]
    marked = [row for row in counting if any(key(table.cell(row, each)) in ("failed", "fail") for each in others)]
    table.remark(marked, "'failed' counts only in the result's own column")


def _review_columns(results: Results) -> None:
    table, columns, account = results.table, results.columns, results.account
    for header in (each for each in columns.used if len(table.marks_in(each)) > 1):
        account.note(f"In column {header!r}, both points and commas are read as decimal marks.")
    for name, header in columns.bars.items():
        account.note(f"Column {header!r} holds the error bars of {name!r}, as one standard deviation.")
    for name in filter(columns.is_percent, columns.headers):
        account.note(
            f"In column {columns.headers[name]!r}, 50% is read as {0.5 if name in columns.fractions else 50}."
        )
        aim = columns.responses.get(name)
        largest = max(abs(each or 0) for each in (aim.at_least, aim.at_most, aim.target)) if aim else 0
        if 0 < largest <= 1 and name not in columns.fractions and results.factors.units.get(name) != "%":
            account.caution(f"{name!r} is in percent, so a limit or target of {largest:g} means {largest:g}%.")
    inputs = {
        each
        for run in results.runs
        for name in columns.responses
        for each in results.formulas.inputs(run.row, columns.headers[name])
    }
    used = [*columns.used, *inputs, table.find(WHY, required=False)]
    table.ignore_all_but(used, partial(_looks_like_a_setting, results))


def _looks_like_a_setting(results: Results, header: str) -> bool:
    """Typed numbers that vary, or a few words that recur."""
    cells = [
        results.table.cell(run.row, header) for run in results.runs if not results.formulas.holds(run.row, header)
    ]
    numbers = list(filter(is_number, cells))
    few_words = "" not in cells and 1 < len(set(cells)) <= len(cells) / 3
    return not _LABEL.fullmatch(key(header)) and (
        few_words or (2 * len(numbers) > len(cells) and len(set(numbers)) > 1)
    )
