"""Spreadsheets in and out. A study is used only through its public methods.

`round_trip.next_runs` is the place to start. It goes through these steps:

1. A file becomes a `Book` of `Grid`s (book, with encoding and delimited for text, and workbooks and xlsx).
2. The table in a grid becomes a `Sheet` (table, with layout, cells and units).
3. Sheets are read as a `Design` (design, factor_sheet; or proposal, if there is no sheet of factors), and as
   `Results` (result_sheets, results, columns, formulas, review; earlier, for earlier campaigns).
4. A `Campaign` makes a study of the two, and asks it for runs (campaign, widening, dials).
5. The file is given back with the new rows (writing, xlsx_edit, xlsx_ranges).

Throughout, a `ReadReport` collects what was skipped or reinterpreted, and every cell that could not be read.
"""
