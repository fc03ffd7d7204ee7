"""What was read, skipped or reinterpreted, and what could not be read."""

from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

_MOST_PROBLEMS = 40


class Place(NamedTuple):
    """Rows and columns count from 1, as a spreadsheet shows them."""

    file: str
    sheet: str
    row: int
    column: int | None


class Problem(NamedTuple):
    cause: str
    where: str = ""
    place: Place | None = None

    def __str__(self) -> str:
        return f"{self.where}: {self.cause}" if self.where else self.cause


class Unreadable(ValueError):
    """Every bad cell at once."""

    def __init__(self, *problems: Problem) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        lines = list(map(str, self.problems[:_MOST_PROBLEMS]))
        if (more := len(self.problems) - len(lines)) > 0:
            lines.append(f"... and {more} more.")
        return "\n".join([f"{len(self.problems)} things need mending:"] * (len(lines) > 1) + lines)


@dataclass
class ReadReport:
    """`lines` maps each remark to whether it may change the advice, and so deserves a warning too."""

    lines: dict[str, bool] = field(default_factory=dict)
    problems: list[Problem] = field(default_factory=list)

    def note(self, text: str) -> None:
        self.lines.setdefault(text, False)

    def caution(self, text: str) -> None:
        self.lines[text] = True

    @property
    def cautions(self) -> list[str]:
        return [text for text, serious in self.lines.items() if serious]

    @contextmanager
    def collecting(self, where: str = "", place: Place | None = None) -> Iterator[None]:
        """Keep a refusal for later, so that reading goes on."""
        try:
            yield
        except Unreadable as error:
            self.problems += error.problems
        except ValueError as error:
            self.problems.append(Problem(str(error), where, place))

    def raise_problems(self) -> None:
        if self.problems:
            raise Unreadable(*dict.fromkeys(self.problems))


def counted(noun: str, items: Sized) -> str:
    return f"{len(items)} {noun}{'s' * (len(items) != 1)}"


def rows_text(rows: Iterable[int]) -> str:
    """Such as "rows 2 to 5, 9"."""
    numbers = set(rows)
    starts, ends = (sorted(n for n in numbers if n + step not in numbers) for step in (-1, 1))
    spans = [str(a) if a == b else f"{a} to {b}" for a, b in zip(starts, ends, strict=True)]
    return f"row{'s' * (len(numbers) > 1)} {', '.join(spans[:12])}{', ...' * (len(spans) > 12)}"
