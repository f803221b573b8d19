"""Progress bars, on standard error. Their libraries are imported only when needed."""

import contextlib
import contextvars
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

from edp_gym import deadline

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
    layout = "{desc} {percentage:3.0f}% |{bar:30}| {elapsed}{postfix}"
    with _bar(name, layout, total=1, miniters=0) as bar:

        def show(fraction: float, samples: int) -> None:
            bar.set_postfix_str(f"{samples:,} samples" if samples else "", refresh=False)
            bar.update(min(fraction, 1) - bar.n)

        yield show


def counted(items: Iterable[_Item], total: int, activity: str, unit: str) -> Iterable[_Item]:
    """Iterate over `items`, with a progress bar once the work proves slow."""
    layout = "{desc} {percentage:3.0f}% |{bar:30}| {n:,} of {total:,} {unit}, {remaining} to go"
    bar: Iterable[_Item] = _bar(activity, layout, iterable=items, total=total, unit=unit, delay=0.5)
    return bar


def _bar(activity: str, layout: str, **options: Any) -> Any:
    """A terminal or a notebook redraws it in place. A log file gets a line now and then."""
    from tqdm import tqdm

    if sys.stderr.isatty() or "ipykernel" in type(sys.stderr).__module__:
        return tqdm(desc=activity, bar_format=layout, mininterval=0.2, **options)
    return tqdm(desc=activity, bar_format=layout, mininterval=5, file=_Lines(), **options)


class _Lines:
    """Standard error, with each redrawing on a line of its own."""

    def write(self, text: str) -> None:
        if line := text.strip():
            print(line, file=sys.stderr)

    def flush(self) -> None:
        sys.stderr.flush()


@contextlib.contextmanager
def hidden(hide: bool) -> Iterator[None]:
    """Within this block, no count of steps appears, if `hide`."""
    token = _counter.set(_Counter("", delay=math.inf) if hide else _counter.get())
    try:
        yield
    finally:
        _counter.reset(token)


@contextlib.contextmanager
def counting_steps(activity: str) -> Iterator[None]:
    """Within this block, the calls of `count_step` are shown once the work proves slow."""
    token = _counter.set(counter := _counter.get() or _Counter(activity, _DELAY_SECONDS))
    try:
        yield
    finally:
        _counter.reset(token)
        if counter.bar is not None and _counter.get() is None:
            counter.bar.close()


def report(line: str) -> None:
    """Print a line on progress, unless that is `hidden`."""
    if not ((counter := _counter.get()) and counter.due == math.inf):
        print(line, file=sys.stderr)


def count_step(steps: int = 1) -> None:
    deadline.check()
    if counter := _counter.get():
        counter.add(steps)


class _Counter:
    def __init__(self, activity: str, delay: float) -> None:
        self._activity, self.due, self._steps = activity, time.monotonic() + delay, 0
        self.bar: Any = None

    def add(self, steps: int) -> None:
        self._steps += steps
        if self.bar is not None:
            self.bar.update(steps)
        elif time.monotonic() > self.due:
            self.bar = _bar(self._activity, "{desc}: {n:,} steps so far", initial=self._steps)


_counter: contextvars.ContextVar[_Counter | None] = contextvars.ContextVar("counter", default=None)
