"""Progress bars, on standard error. Rich is imported only when one is shown."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress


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
    """Yields a function of the fraction done and the samples drawn."""
    if not shown:
        yield lambda fraction, samples: None
        return
    with bars() as display:
        task = display.add_task(name, total=1, note="")
        yield lambda fraction, samples: display.update(
            task, completed=min(fraction, 1), note=f"{samples:,} samples"
        )
