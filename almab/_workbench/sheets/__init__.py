"""Spreadsheets in and out. A study is used only through its public methods.

`runs.round_trip.next_runs` is the place to start. It goes through these folders:

files   A file becomes a `Book` of `Worksheet`s.
tables  The table in a worksheet becomes a `SheetTable`.
setup   Tables are read as a `Design`, which is proposed from the results if there is no sheet of factors.
runs    A `Campaign` makes a study of the design and the results, and the file is given back with new rows.

Throughout, a `ReadReport` collects what was skipped or reinterpreted, and every cell that could not be read.
"""
