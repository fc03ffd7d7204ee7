"""Which rows of a sheet are not data: titles, the header, a second header line, totals, and other tables."""

import math
import re
import statistics
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

from almab._workbench.sheets.files.cells import is_error, is_missing, is_number, key, name_key, possible_numbers
from almab._workbench.sheets.files.worksheet import Cell, DeclaredTable, Worksheet
from almab._workbench.sheets.tables.units import is_unit, split_unit

NumberedRows = dict[int, list[Any]]

ROWS_SEARCHED = 200  # a header is looked for this far down, which is beyond any instrument's preamble
_LONGEST_LABEL = 23  # characters; longer text in a row is a remark, not the label of a total
_ROUNDING = 0.005  # a total that was typed in is right to about three digits

_TYPE_WORD = re.compile("type|data|text|string|number|numeric|float|int|integer|real|choice|categorical|units?")
_TOTAL = re.compile(r"(grand|sub)?totals?|summe|gesamt|итого|всего|合计|总计|合計|합계")
_STATISTIC = re.compile(
    r"sum|mean|average|avg|median|max(imum)?|min(imum)?|best|count|r?sd|std(dev)?|stdev|standarddeviation"
    r"|mittelwert|moyenne|media|среднее|平均值?|평균"
)
_SUMMARY_FORMULA = re.compile(
    r"(ROUND\()?(SUM|AVERAGE|SUBTOTAL|MEDIAN|STDEV[.\w]*|MAX|MIN|COUNTA?)\([^()]*\)(,\d\))?$"
)


def is_mostly_numbers(cells: Collection[Any]) -> bool:
    amounts = [cell for cell in cells if is_number(split_unit(cell)[0])]
    return len(amounts) > len(cells) / 2


def count_headers(row: list[Any], expected: Collection[str]) -> int:
    """Count the `expected` headers that a row holds, whatever their case and unit."""
    return len(set(map(name_key, row)) & set(map(name_key, expected)))


def header_row(filled: NumberedRows, expected: Collection[str]) -> int:
    """Return the number of the header's row: the one with most `expected` headers, or else the first full one."""
    rows = dict(list(filled.items())[:ROWS_SEARCHED])
    hits = {number: count_headers(row, expected) for number, row in rows.items()}
    if max(hits.values()) > 1:
        return max(hits, key=lambda number: hits[number])

    widths = {number: sum(cell != "" for cell in row) for number, row in rows.items()}
    frequency = Counter(width for width in widths.values() if width > 1)
    usual_width = max(frequency, key=lambda width: (frequency[width], width), default=1)

    def is_full(number: int) -> bool:
        """A title is narrower than the table. A header may lack only the name of an index column."""
        lacks_index_name = rows[number][0] == "" and widths[number] == usual_width - 1 and widths[number] > 1
        return widths[number] >= usual_width or lacks_index_name

    def has_numbers(number: int) -> bool:
        return any(map(is_number, rows[number]))

    first_full = next(filter(is_full, rows))
    words_above = [
        number for number in rows if number < first_full and widths[number] > 1 and not has_numbers(number)
    ]
    if has_numbers(first_full) and words_above:  # the data are wider than their header
        return words_above[-1]
    return first_full


def unrelated_tables(grid: Worksheet, top: int, expected: Collection[str]) -> list[DeclaredTable]:
    """Return the declared tables that are no part of the table whose header is in row `top`.

    A table is a part if it continues that one under the same header, or stands beside it with further columns.
    """

    def header_of(table: DeclaredTable, row: int) -> list[Any]:
        return [grid[row, column] for column in table.area.columns]

    unrelated = []
    still_expected = set(expected)
    for table in sorted(grid.tables, key=lambda table: -count_headers(header_of(table, top), expected)):
        header = header_of(table, table.area.top)
        if top in table.area.rows:
            is_part = not expected or count_headers(header_of(table, top), still_expected) > 0
            still_expected -= {name for name in expected if count_headers(header, [name])}
        else:
            lacks_header_row = table.area.top == top + 1 and all(header_of(table, top))
            is_part = lacks_header_row or header == header_of(table, top)
        if not is_part:
            unrelated.append(table)
    return unrelated


def other_table_rows(rows: NumberedRows, known_words: Collection[str]) -> list[int]:
    """Return the rows of any other table that stands below the first, after an empty row.

    `known_words` are the keys of headers and options. A row that has any of them belongs to the first table.
    """
    blocks: list[list[int]] = []
    for number in rows:
        if number - 1 not in rows:
            blocks.append([])
        blocks[-1].append(number)
    found = []
    for block in blocks[1:]:
        first_table = [rows[number] for number in blocks[0][:ROWS_SEARCHED]]
        if _is_other_table([rows[number] for number in block[:ROWS_SEARCHED]], first_table, known_words):
            found += block
    return found


def _is_other_table(block: list[list[Any]], first_table: list[list[Any]], known_words: Collection[str]) -> bool:
    """Tell whether a block has a header of its own, and then names where the first table has numbers."""

    def filled(cells: Iterable[Any]) -> list[Any]:
        return [cell for cell in cells if not is_missing(cell)]

    def are_names(cells: list[Any]) -> bool:
        are_words = all(isinstance(cell, str) and cell[0].isalpha() for cell in cells)
        return are_words and len(set(cells)) == len(cells) and not set(map(name_key, cells)) & set(known_words)

    has_title = len(filled(block[0])) == 1
    rows = block[1:] if has_title else block
    if len(rows) < 2 or len(filled(rows[0])) < 2 or not are_names(filled(rows[0])):
        return False
    header, *body = rows
    first = next(at for at, cell in enumerate(header) if not is_missing(cell))
    labels = filled(row[first] for row in body)
    are_labels = all(isinstance(label, str) and not is_number(split_unit(label)[0]) for label in labels)
    return bool(labels) and are_labels and is_mostly_numbers(filled(row[first] for row in first_table))


def is_type_word(word: str) -> bool:
    return bool(_TYPE_WORD.fullmatch(key(word).strip(":")))


def is_second_header(row: list[Any], header: list[Any], below: list[list[Any]]) -> bool:
    """Tell whether a row holds units or types. Words that could be results, such as "n.d.", are neither."""
    words = {at: str(cell) for at, cell in enumerate(row) if not is_missing(cell) and cell != header[at]}
    if not words:  # headers that are merged over two rows appear in both
        return any(cell != "" and cell == name for cell, name in zip(row, header, strict=True))
    if any(map(is_number, row)):
        return False

    cells_below = {at: [line[at] for line in below if not is_missing(line[at])] for at in words}
    above_numbers = {at for at in words if is_mostly_numbers(cells_below[at])}
    heads_empty_table = not below and len(words) > 1
    if not above_numbers and not heads_empty_table:
        return False
    for at, word in words.items():
        if word in cells_below[at] or is_error(word) or re.match(r"[<>≤≥~]", word):
            return False
    recognised = {at for at, word in words.items() if is_unit(word) or is_type_word(word)}
    return len(recognised) >= len(words) / 2 and set(words) <= recognised | above_numbers


def summary_rows(grid: Worksheet, rows: NumberedRows, options: Collection[str]) -> list[int]:
    """Return the rows of totals and statistics, known by their formulas or by their labels and numbers.

    A label alone is not enough, since "max" or "mean" may be data. `options` are the keys of words that are.
    """
    formulas = [(row, column) for row, column in grid.formulas if row in rows]
    by_formula = {row for row, column in formulas if _summarises_column(grid, (row, column))}
    by_formula |= {table.area.bottom for table in grid.tables if table.has_totals} & set(rows)
    labelled = {number for number, row in rows.items() if _has_summary_label(row, options)}
    data = {number: row for number, row in rows.items() if number not in labelled and number not in by_formula}
    # Once new runs are inserted in a declared table, typed totals below it no longer add up.
    end_of_runs = max([*data, *(table.area.bottom for table in grid.tables)]) if grid.tables else math.inf
    by_label = set()
    for number in labelled:
        above = [row for other, row in data.items() if other < number]
        if above and (number > end_of_runs or _summarises_rows(rows[number], above)):
            by_label.add(number)
    return sorted(by_formula | by_label)


def _summarises_column(grid: Worksheet, cell: Cell) -> bool:
    """Tell whether a cell's formula is a statistic of the cells above it."""
    formula = grid.formulas[cell]
    if not _SUMMARY_FORMULA.match(formula):
        return False
    if "SUBTOTAL" in formula and "[" in formula:  # the total row of an Excel table
        return True
    row, column = cell
    return any(
        area.left == area.right == column and area.top < area.bottom < row for area in grid.references(cell)
    )


def _first_filled(row: list[Any]) -> int:
    return next(at for at, cell in enumerate(row) if cell != "")


def _label_word(label: str) -> str:
    return name_key(label).strip(":.")


def _has_summary_label(row: list[Any], options: Collection[str]) -> bool:
    label = row[_first_filled(row)]
    if not isinstance(label, str) or len(label) > _LONGEST_LABEL or key(label) in options:
        return False
    word = _label_word(label)
    return bool(_TOTAL.fullmatch(word) or _STATISTIC.fullmatch(word))


def _summarises_rows(row: list[Any], above: list[list[Any]]) -> bool:
    """Tell whether a labelled row is a summary: it adds up, or it is not shaped like the rows above it."""
    label_at = _first_filled(row)
    values = [cell for cell in row[label_at + 1 :] if cell != ""]
    if not values or not all(is_number(cell) or is_error(cell) or is_missing(cell) for cell in values):
        return False
    columns = list(zip(*above, strict=True))
    has_unusual_gap = any(cell == "" and "" not in column for cell, column in zip(row, columns, strict=True))
    says_total = bool(_TOTAL.fullmatch(_label_word(row[label_at])))
    label_is_below_numbers = all(is_number(cell) or cell == "" for cell in columns[label_at])
    if has_unusual_gap and (says_total or label_is_below_numbers):
        return True
    return _adds_up(row, columns)


def _adds_up(row: list[Any], columns: Sequence[Sequence[Any]]) -> bool:
    """Tell whether one statistic, taken of each column, gives every number in the row."""
    claims = []
    for cell, column in zip(row, columns, strict=True):
        if is_number(cell):
            numbers = [possible_numbers(each)[0] for each in column if is_number(each)]
            claims.append((possible_numbers(cell)[0], numbers))
    if not claims or any(len(numbers) < 2 for _, numbers in claims):
        return False
    candidates: list[Callable[[list[float]], float]] = [sum, statistics.fmean, statistics.stdev]
    if len(claims) > 1:  # a single number equals its column's largest or middle one too often by chance
        candidates += [max, min, statistics.median]
    return any(
        all(abs(statistic(numbers) - claimed) <= _ROUNDING * abs(claimed) for claimed, numbers in claims)
        for statistic in candidates
    )
