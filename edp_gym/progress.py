"""Progress bars, on standard error. Their libraries are imported only when needed."""

import contextlib
import contextvars
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress


_Item = TypeVar("_Item")
# Seconds before a step counter appears: less reassures sooner, and clutters quick runs.
_DELAY_SECONDS = 3.0


def bars(transient: bool = False) -> "Progress":
    """A display whose tasks have a total of 1 and a `note`."""
    from rich import progress
    from rich.console import Console
    from rich.table import Column

    label = Column(max_width=36, no_wrap=True)
    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False, table_column=label),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.fields[note]}", markup=False),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=transient,
        refresh_per_second=4,
    )


@contextlib.contextmanager
def learning_bar(name: str, shown: bool) -> Iterator[Callable[[float, int], None]]:
    """Yields a function of the fraction done and the samples drawn. It works in notebooks too."""
    if not shown:
        yield lambda fraction, samples: None
        return
    from tqdm import tqdm

    layout = "{desc} {percentage:3.0f}% |{bar:30}| {elapsed}{postfix}"
    with tqdm(desc=name, total=1, bar_format=layout, miniters=0) as bar:

        def show(fraction: float, samples: int) -> None:
            bar.set_postfix_str(f"{samples:,} samples", refresh=False)
            bar.update(min(fraction, 1) - bar.n)

        yield show


def counted(items: Iterable[_Item], total: int, activity: str, unit: str) -> Iterable[_Item]:
    """Iterate over `items`, with a progress bar once the work proves slow."""
    from tqdm import tqdm

    layout = "{desc} {percentage:3.0f}% |{bar:30}| {n:,} of {total:,} {unit}, {remaining} to go"
    pace = 0.2 if sys.stderr.isatty() else 2
    return tqdm(items, activity, total, unit=unit, bar_format=layout, mininterval=pace, delay=0.5)


@contextlib.contextmanager
def counting_steps(activity: str) -> Iterator[None]:
    """Within this block, the calls of `count_step` are shown once the work proves slow."""
    token = _counter.set(counter := _counter.get() or _Counter(activity))
    try:
        yield
    finally:
        _counter.reset(token)
        if counter.bar is not None and _counter.get() is None:
            counter.bar.close()


def count_step(steps: int = 1) -> None:
    if counter := _counter.get():
        counter.add(steps)


class _Counter:
    def __init__(self, activity: str) -> None:
        self._activity, self._began, self._steps = activity, time.monotonic(), 0
        self.bar: Any = None

    def add(self, steps: int) -> None:
        self._steps += steps
        if self.bar is not None:
            self.bar.update(steps)
        elif time.monotonic() - self._began > _DELAY_SECONDS:
            from tqdm import tqdm

            layout, pace = "{desc}: {n:,} steps so far", 0.2 if sys.stderr.isatty() else 5
            self.bar = tqdm(
                desc=self._activity, initial=self._steps, bar_format=layout, mininterval=pace
            )


_counter: contextvars.ContextVar[_Counter | None] = contextvars.ContextVar("counter", default=None)
