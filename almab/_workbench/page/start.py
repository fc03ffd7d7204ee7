"""Open the page."""

from pathlib import Path
from typing import Any

from almab._workbench.sheets.files.book import File, name_and_bytes
from almab.core.checks import one_of, whole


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
    folder: File = "~/almab-work",
) -> Any:
    """Show a page in a notebook on which you upload results, type new ones in, and get the next runs.

    The page proposes factors for a table of results alone, and saves every edit as it is made. Showing it
    writes nothing, and the files that you give it are never changed.

    Parameters
    ----------
    *files : str or path
        What to start with: a table of results, a sheet of factors, both, or one workbook that holds both.
        Without any, the page asks for an upload.
    response : str
        The column of results. By default it is taken from the workbook's sheet of responses, or proposed.
    count : int
        How many runs to suggest at a time.
    goal : {"maximize", "minimize", "map"}
        What is wanted of the response.
    forbidden : str, optional
        Settings never to suggest, such as ``"temp > 230 and time > 4"``. It joins the workbook's rules.
    seed : int
        The same workbook and seed give the same suggestions.
    decimal : {".", ","}, optional
        The decimal mark, where a file leaves it in doubt.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1251"``, where it is in doubt.
    sheet : str, optional
        The sheet of results, in a workbook that has several.
    folder : str or path
        Where work is saved, and offered again from. Each study gets a folder of its own inside it.

    Returns
    -------
    widget
        The page, which appears when it is the value of a cell. All but `seed` and `folder` can be changed there.

    Examples
    --------
    >>> import almab
    >>> workbook = almab.write_template("reaction.xlsx", example=True)
    >>> almab.bench(workbook, count=8, folder="saved work")
    The page appears here when the cell is run.
    """
    # These are imported here because the page is optional, and openpyxl is slow to import.
    from almab._workbench.page.actions import Actions
    from almab._workbench.page.importing import ImportOptions

    try:
        from almab._workbench.page.widget import Page
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError("The page needs anywidget: pip install anywidget", name=error.name) from error

    one_of("goal", goal, ("maximize", "minimize", "map"))
    one_of("decimal", decimal, (None, ".", ","))
    count = whole("count", count, least=1)
    options = ImportOptions(response, goal, forbidden, decimal, encoding, sheet)
    contents = dict(map(name_and_bytes, files))
    return Page(Actions(Path(folder).expanduser().absolute(), contents, options, count, seed))
