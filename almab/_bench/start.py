"""Open the page."""

from typing import Any

from almab._bench.desk import Desk
from almab._checks import one_of, whole
from almab._sheets.book import File, name_and_bytes
from almab._sheets.campaign import Options


def bench(
    *files: File,
    response: str = "result",
    count: int = 4,
    goal: str = "maximize",
    forbidden: str | None = None,
    seed: int = 0,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Any:
    """A page for a notebook: upload a workbook, type results in, get the next runs, and download it again.

    files: a workbook, or a sheet of factors and one of results, to start with. They are never changed.
    The other arguments are as for `next_runs`; all but `seed` can be changed on the page.
    """
    try:
        from almab._bench.page import Page
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError("The page needs ipywidgets: pip install ipywidgets", name=error.name) from error
    one_of("goal", goal, ("maximize", "minimize", "map"))
    one_of("decimal", decimal, (None, ".", ","))
    desk = Desk(
        Options(response, whole("count", count, least=1), goal, forbidden=forbidden, seed=seed, sheet=sheet)
    )
    desk.decimal, desk.encoding = decimal, encoding
    desk.load(dict(map(name_and_bytes, files)))
    return Page(desk)
