"""Which rows of a sheet are not data: titles, a second header line, and totals."""

import re
import statistics
from collections import Counter
from collections.abc import Collection
from typing import Any

from almab._sheets.cells import bare, is_error, is_missing, is_number, key, name_and_unit, readings
from almab._sheets.grid import Grid

Numbered = dict[int, list[Any]]
_UNIT = re.compile(
    r"[(\[].*[)\]]|(?!n/[ad]$)(?![-+.,<>≤≥#\d]).*[°℃%/µμ²³].*|1/\w+"
    r"|[kmcdnpuMG]?(?:g|l|L|m|s|M|mol|Pa|bar|V|A|W|J|Hz|K|N)"
    r"|(?i:h|hrs?|hours?|min|mins|minutes?|sec|seconds?|d|days?|c|deg ?[cf]?|celsius|eq\.?|equiv\.?"
    r"|pp[mbt]|rpm|psi|atm|torr|percent|a\.?u\.?|units?|usd|eur|[$€£]|ч|мин|г|мл)"
)
_TYPE_WORDS = {
    "data",
    "text",
    "string",
    "number",
    "numeric",
    "float",
    "int",
    "integer",
    "real",
    "choice",
    "categorical",
    "unit",
    "units",
}
_TOTAL = re.compile(r"(grand|sub)?totals?|summe|gesamt|итого|всего|合计|总计|合計|합계")
_STATISTIC = re.compile(
    r"sum|mean|average|avg|median|max(imum)?|min(imum)?|best|count|r?sd|std(dev)?|stdev|standarddeviation"
    r"|mittelwert|moyenne|media|среднее|平均值?|평균"
)


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text))


def header_hits(row: list[Any], expected: Collection[str]) -> int:
    return len(
        {key(name_and_unit(cell)[0]) for cell in map(str, row)}
        & {key(name_and_unit(each)[0]) for each in expected}
    )


def header_row(filled: Numbered, expected: Collection[str]) -> int:
    first = dict(list(filled.items())[:200])
    hits = {number: header_hits(row, expected) for number, row in first.items()}
    if max(hits.values()) > 1:
        return max(hits, key=lambda number: hits[number])
    counts = {number: sum(cell != "" for cell in row) for number, row in first.items()}
    usual = max(Counter(n for n in counts.values() if n > 1).items(), key=lambda pair: pair[::-1], default=(1,))[0]
    # A title is narrower than the table; a header may lack only the name of an index column.
    top = next(
        n for n, row in first.items() if counts[n] >= usual or (counts[n] == usual - 1 > 1 and row[0] == "")
    )
    if any(map(is_number, first[top])):
        above = [n for n in first if n < top and counts[n] > 1 and not any(map(is_number, first[n]))]
        if above:  # the rows are wider than their header
            return above[-1]
    return top


def is_second_header(row: list[Any], header: list[Any], below: list[list[Any]]) -> bool:
    """Units or types. Words that could be results, such as "n.d." or "<0.1", are neither."""
    said = {n: str(cell) for n, cell in enumerate(row) if not is_missing(cell) and cell != header[n]}
    columns = {n: [line[n] for line in below if not is_missing(line[n])] for n in said}
    numeric = [n for n, cells in columns.items() if 2 * sum(map(is_number, cells)) > len(cells)]
    if any(map(is_number, row)) or not (numeric or (not below and len(said) > 1)):
        return bool(not said and any(cell != "" and cell == name for cell, name in zip(row, header, strict=True)))
    known = [n for n, text in said.items() if is_unit(text) or key(text).strip(":") in _TYPE_WORDS]
    could_be_data = any(
        text in columns[n] or is_error(text) or re.match(r"[<>≤≥~]", text) for n, text in said.items()
    )
    return not could_be_data and 2 * len(known) >= len(said) and set(said) <= {*known, *numeric}


def summary_rows(grid: Grid, rows: Numbered, options: Collection[str]) -> list[int]:
    """Totals and means. A label alone is not enough, since "max" or "mean" may be one of the `options`."""
    labels = {}
    for number, row in rows.items():
        position, cell = next((n, cell) for n, cell in enumerate(row) if cell != "")
        if isinstance(cell, str) and len(cell) < 24:
            word = key(name_and_unit(cell)[0]).strip(":.")
            if (_TOTAL.fullmatch(word) or _STATISTIC.fullmatch(word)) and key(cell) not in options:
                labels[number] = position, word
    found = {at[0] for at in grid.formulas if at[0] in rows and _sums_its_column(grid, at)}
    data = {number: row for number, row in rows.items() if number not in labels and number not in found}
    for number, (position, word) in labels.items():
        row, above = rows[number], [line for n, line in data.items() if n < number]
        others = [cell for cell in row[position + 1 :] if cell != ""]
        if (
            not above
            or not others
            or not all(is_number(cell) or is_error(cell) or is_missing(cell) for cell in others)
        ):
            continue
        columns = list(zip(*above, strict=True))
        has_gap = any(cell == "" and "" not in column for cell, column in zip(row, columns, strict=True))
        out_of_place = _TOTAL.fullmatch(word) or all(is_number(cell) or cell == "" for cell in columns[position])
        if (has_gap and out_of_place) or _adds_up(row, columns):
            found.add(number)
    return sorted(found)


def _sums_its_column(grid: Grid, at: tuple[int, int]) -> bool:
    if not re.match(
        r"(ROUND\()?(SUM|AVERAGE|SUBTOTAL|MEDIAN|STDEV[.\w]*|MAX|MIN|COUNTA?)\([^()]*\)(,\d\))?$",
        grid.formulas[at],
    ):
        return False
    ranges = grid.references(at)
    whole_column = "SUBTOTAL" in grid.formulas[at] and "[" in grid.formulas[at]
    return whole_column or any(a[1] == b[1] == at[1] and a[0] < b[0] < at[0] for a, b in ranges)


def _adds_up(row: list[Any], columns: list[tuple[Any, ...]]) -> bool:
    """Whether one statistic of the columns gives every number in the row, to about three digits."""

    def value(cell: Any) -> float:
        return next(iter(readings(bare(cell)).values()))

    pairs = [
        (value(cell), [value(c) for c in column if is_number(c)])
        for cell, column in zip(row, columns, strict=True)
        if is_number(cell)
    ]
    if not pairs or any(len(column) < 2 for _, column in pairs):
        return False
    kinds: list[Any] = [sum, statistics.fmean, statistics.stdev, *[max, min, statistics.median] * (len(pairs) > 1)]
    return any(all(abs(kind(column) - total) <= 0.005 * abs(total) for total, column in pairs) for kind in kinds)
