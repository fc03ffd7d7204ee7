"""Tell the user what the rows and columns of the results were taken for."""

import re
from functools import partial
from itertools import takewhile

from almab._optimiser.responses import Bound
from almab._workbench.sheets.files.cells import is_number, key, name_key
from almab._workbench.sheets.runs.results import ResultRow, ResultRows
from almab._workbench.sheets.runs.writing import is_taken
from almab._workbench.sheets.setup.columns import WHY
from almab._workbench.sheets.tables.layout import is_mostly_numbers
from almab._workbench.sheets.tables.read_report import counted, quoted

_STATES_IN_WORDS = {"pending": "still running", "failed": "failed", "skipped": "left out, as marked"}
_BOOKKEEPING_HEADER = re.compile(
    r"(run|entry|exp(eriment)?|sample|no\.?|nr\.?|id|#|column\d+)(no\.?|id|number|#)?|(note|comment|status|date).*"
)
_STATISTIC = re.compile("mean|average|avg|median|sd|std|sem|err")
_RUNS_PER_OPTION = 3  # words that recur this often look like the options of a factor, not like notes


def review(results: ResultRows) -> None:
    """Add to the report all that can be said once every row has been read."""
    _review_runs(results)
    _review_other_rows(results)
    _review_used_columns(results)
    _review_other_columns(results)


def _review_runs(results: ResultRows) -> None:
    table = results.table
    done = [run for run in results.runs if run.state == "done"]
    results.report.note(f"{table.name}: {counted('run', done)} with results, under the header in row {table.top}.")
    for state, words in _STATES_IN_WORDS.items():
        table.remark([run.row for run in results.runs if run.state == state], words, serious=False)
    for name in results.columns.responses:
        readings = [each for run in done for each in run.readings]
        bounded = [each.row for each in readings if isinstance(each.values.get(name), Bound)]
        table.remark(bounded, f"{name!r} is known only as a bound", serious=False)
        measured = {each.row for each in readings if name in each.values}
        lacking = [run.row for run in done if run.row not in measured]
        table.remark(lacking, f"no {name!r}; the rest is used", serious=False)
    if table.book.kind in ("text", "xls"):  # these do not show which cells were formulas
        last_zeros = takewhile(_has_only_zeros, reversed(done))
        warning = "0 counts as a result. If a formula gave it for none, empty the cell"
        table.remark([run.row for run in last_zeros], warning)


def _has_only_zeros(run: ResultRow) -> bool:
    return {value for value in run.values.values() if not isinstance(value, bool)} == {0}


def _review_other_rows(results: ResultRows) -> None:
    table = results.table
    used = results.columns.used
    run_rows = {run.row for run in results.runs}
    unrelated = [row for row in table.rows if row not in run_rows and is_taken(results, row, ignoring=used)]
    table.remark(unrelated, "skipped, having neither settings nor results", serious=False)

    def says_failed_elsewhere(row: int) -> bool:
        return any(
            key(table.cell(row, header)) in ("failed", "fail") for header in table.columns if header not in used
        )

    marked = [
        run.row for run in results.runs if run.state in ("done", "pending") and says_failed_elsewhere(run.row)
    ]
    table.remark(marked, "'failed' counts only in the result's own column")


def _review_used_columns(results: ResultRows) -> None:
    columns, report = results.columns, results.report
    for header in columns.used:
        if len(results.table.marks_in(header)) > 1:
            report.note(f"In column {header!r}, both points and commas are read as decimal marks.")
    for name, headers in columns.replicates.items():
        report.note(f"The columns {quoted(headers)} hold replicates of {name!r}. Each counts as a run.")
    for name, header in columns.error_bars.items():
        report.note(f"Column {header!r} holds the error bars of {name!r}, as one standard deviation.")
    for name, header in columns.headers.items():
        if not columns.is_percent(name):
            continue
        is_fraction = name in columns.fractions
        report.note(f"In column {header!r}, 50% is read as {0.5 if is_fraction else 50}.")
        if name in columns.responses and not is_fraction and results.factors.units.get(name) != "%":
            response = columns.responses[name]
            largest = max(abs(amount or 0) for amount in (response.at_least, response.at_most, response.target))
            if 0 < largest <= 1:
                report.caution(f"{name!r} is in percent, so a limit or target of {largest:g} means {largest:g}%.")


def _review_other_columns(results: ResultRows) -> None:
    table, columns = results.table, results.columns
    used = {*columns.used, table.find(WHY, required=False)}
    for run in results.runs:
        for name in columns.responses:
            for header in columns.headers_of(name):
                used |= results.formulas.inputs(run.row, header)
    table.report_unused(used, serious=partial(_looks_like_a_factor, results))


def _looks_like_a_factor(results: ResultRows, header: str) -> bool:
    """Tell whether a column holds typed numbers that vary, or a few words that recur."""
    if header in results.table.report.set_aside:
        return False
    is_of_replicates = any(name_key(name) in key(header) for name in results.columns.replicates)
    if _BOOKKEEPING_HEADER.fullmatch(key(header)) or (is_of_replicates and _STATISTIC.search(key(header))):
        return False
    cells = [
        results.table.cell(run.row, header) for run in results.runs if not results.formulas.holds(run.row, header)
    ]
    has_few_words = "" not in cells and 1 < len(set(cells)) <= len(cells) / _RUNS_PER_OPTION
    has_varying_numbers = is_mostly_numbers(cells) and len(set(filter(is_number, cells))) > 1
    return has_few_words or has_varying_numbers
