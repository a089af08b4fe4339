"""The terminal: progress and notices on standard error, results on standard output."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn
from rich.table import Table
from rich.text import Text

from polyrate.tasks.progress import listener
from polyrate.tracking.text import redact

# Without markup or emoji codes, users' names are printed as they are.
out = Console(markup=False, emoji=False, highlight=False)
err = Console(markup=False, emoji=False, highlight=False, stderr=True)


def plain(text: object) -> str:
    """Without passwords, and without control characters that a terminal would obey."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", redact(str(text)))


def say(text: object, style: str = "", console: Console = out) -> None:
    console.print(Text(plain(text), style), soft_wrap=True)


def table(headers: list[str], rows: list[list[str]], text: tuple[int, ...] = (0,)) -> None:
    """Prints the columns that hold something. Those in `text` are aligned left."""
    kept = [i for i in range(len(headers)) if any(row[i] for row in rows)]
    grid = Table(box=None, pad_edge=False)
    for i in kept:
        # Only a long path is cut within a word.
        word = min(max((len(w) for row in rows for w in row[i].split()), default=0), 20)
        grid.add_column(
            headers[i], justify="left" if i in text else "right", overflow="fold", min_width=word
        )
    for row in rows:
        grid.add_row(*(Text(plain(row[i])) for i in kept))
    if rows:
        out.print()
        out.print(grid)


class Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage(), "yellow", err)


class _Bars:
    """Live bars on a terminal; elsewhere a line for each stage, or for each of several jobs."""

    def __init__(self, progress: Progress) -> None:
        self.progress, self.said, self.many = progress, set[str](), False
        self.jobs = progress.add_task("", visible=False)
        self.current = progress.add_task("Starting", total=None)

    def stage(self, text: str, share: float | None) -> None:
        self.progress.update(self.current, description=plain(text), completed=share or 0)
        self.progress.tasks[self.current].total = None if share is None else 1.001  # never "done"
        if not err.is_terminal and not self.many and text not in self.said:
            self.said.add(text)
            say(text, console=err)

    def count(self, done: int, total: int) -> None:
        text, self.many = f"{done} of {total} done", True
        self.progress.update(self.jobs, description=text, completed=done, total=total, visible=True)
        if not err.is_terminal and done:
            say(text, console=err)


@contextmanager
def progress() -> Iterator[None]:
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn()
    with Progress(*columns, console=err, transient=True, disable=not err.is_terminal) as bars:
        token = listener.set(_Bars(bars))
        try:
            yield
        finally:
            listener.reset(token)
