"""The report of what was read, skipped or reinterpreted, and of what could not be read."""

from collections.abc import Collection, Iterable, Iterator, Sized
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

# Longer lists are cut short, so that a message still fits on a screen.
_MOST_PROBLEMS = 40
_MOST_ROW_SPANS = 12


class Place(NamedTuple):
    """A row or a cell of a file. Rows and columns count from 1, as a spreadsheet shows them."""

    file: str
    sheet: str
    row: int
    column: int | None


class Remedy(NamedTuple):
    """The argument that settles a problem for all cells. For "meanings", a `word` and a `meaning` it may have."""

    argument: Literal["decimal", "meanings"]
    word: str = ""
    meaning: str = ""

    def __str__(self) -> str:
        if self.argument == "decimal":
            return 'Give decimal="." or decimal=",".'
        return f'Or settle it for all, as in meanings={{"{self.word}": "{self.meaning}"}}.'


class ReadProblem(NamedTuple):
    """Why something cannot be read. `where` says its `place` in words."""

    cause: str
    where: str = ""
    place: Place | None = None
    remedy: Remedy | None = None

    def __str__(self) -> str:
        text = f"{self.cause} {self.remedy}" if self.remedy else self.cause
        return f"{self.where}: {text}" if self.where else text


class Unreadable(ValueError):
    """An error that lists every bad cell, so that all can be mended at once."""

    def __init__(self, *problems: ReadProblem) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        count = len(self.problems)
        lines = [str(problem) for problem in self.problems[:_MOST_PROBLEMS]]
        if count > 1:
            lines.insert(0, f"{count} things need mending:")
        if count > _MOST_PROBLEMS:
            lines.append(f"... and {count - _MOST_PROBLEMS} more.")
        return "\n".join(lines)


@dataclass
class ReadReport:
    """The remarks and problems that reading has met so far.

    `lines` maps each remark to whether it is serious: whether it may change the advice, and so needs a warning.
    `about_rows` has the parts of each remark on rows: the sheet's title, the rows, and what is said of them.
    `set_aside` has the headers of the columns that the user knows to be unused, which need no warning.
    """

    lines: dict[str, bool] = field(default_factory=dict)
    about_rows: dict[str, tuple[str, Collection[int], str]] = field(default_factory=dict)
    problems: list[ReadProblem] = field(default_factory=list)
    set_aside: Collection[str] = ()

    def note(self, text: str, serious: bool = False) -> None:
        self.lines[text] = serious or self.lines.get(text, False)

    def caution(self, text: str) -> None:
        self.lines[text] = True

    @property
    def cautions(self) -> list[str]:
        return [text for text, serious in self.lines.items() if serious]

    @contextmanager
    def collecting(self, where: str = "", place: Place | None = None) -> Iterator[None]:
        """Keep a ValueError as a problem, at this place unless it names its own, so that reading can go on."""
        try:
            yield
        except Unreadable as error:
            self.problems.extend(error.problems)
        except ValueError as error:
            self.problems.append(ReadProblem(str(error), where, place))

    def raise_problems(self) -> None:
        if self.problems:
            distinct = dict.fromkeys(self.problems)
            raise Unreadable(*distinct)


def counted(noun: str, items: Sized) -> str:
    """Return "1 run" or "3 runs"."""
    return f"1 {noun}" if len(items) == 1 else f"{len(items)} {noun}s"


def quoted(names: Iterable[str]) -> str:
    return ", ".join(repr(name) for name in names)


def rows_text(rows: Iterable[int]) -> str:
    """Return "row 3" or "rows 2 to 5, 9"."""
    numbers = set(rows)
    firsts = sorted(row for row in numbers if row - 1 not in numbers)
    lasts = sorted(row for row in numbers if row + 1 not in numbers)
    spans = [
        str(first) if first == last else f"{first} to {last}" for first, last in zip(firsts, lasts, strict=True)
    ]
    if len(spans) > _MOST_ROW_SPANS:
        spans = [*spans[:_MOST_ROW_SPANS], "..."]
    noun = "rows" if len(numbers) > 1 else "row"
    return f"{noun} {', '.join(spans)}"
