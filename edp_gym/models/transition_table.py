"""Reads a transition table from a spreadsheet or an .npz file."""

import difflib
import io
import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from edp_gym import storage, validation
from edp_gym.aliases import Floats
from edp_gym.errors import ModelError, describe, unknown, warn
from edp_gym.files import numerals
from edp_gym.files.sheets import TRUTH, Row, SheetFile, plain_name
from edp_gym.models.layouts import Outcomes
from edp_gym.models.model import require_room
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.models.tabular import TabularMDP

_NAMES = ("transitions", "rewards", "feasible", "terminal", "start", "s_indices", "a_indices")


def read_arrays(path: storage.PathLike, start: Any) -> TabularMDP:
    try:
        with np.load(io.BytesIO(storage.read_bytes(path)), allow_pickle=False) as archive:
            size = sum(member.file_size for member in archive.zip.infolist())
            validation.require_memory(3 * size, f"Reading {path}", "Use a smaller table.")
            arrays = dict(archive)
    except ModelError:
        raise
    except Exception as error:
        raise ModelError(f"{path} is not an .npz file of numbers ({describe(error)}).") from None
    for name in arrays.keys() - _NAMES:
        raise unknown(f"array in {path}:", name, _NAMES)
    if missing := [name for name in _NAMES[:2] if name not in arrays]:
        raise ModelError(f"{path} lacks the array {missing[0]!r}. Save it under that name.")
    if start is None and "start" in arrays:
        start = arrays["start"][()]
    arrays["start"] = start
    try:
        if "s_indices" not in arrays and "a_indices" not in arrays:
            return TabularMDP(**arrays)
        if "feasible" in arrays:
            raise ModelError(
                "In state-action pair form, the pairs given are the feasible ones. Drop feasible."
            )
        return TabularMDP.from_quantecon(**arrays)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".npz")
_HEADINGS = {
    **{name: name for name in ("state", "action", "probability", "reward", "cost", "terminated")},
    **{"nextstate": "next_state", "prob": "probability", "done": "terminated"},
}
_NEEDED = ("state", "action", "next_state", "probability")


def read_table(
    path: storage.PathLike,
    *,
    start: Any = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> TabularMDP:
    """An MDP from a CSV, TSV, xlsx or .npz file.

    A spreadsheet has the columns state, action, next_state, probability, and reward or cost, and
    may have terminated. States and actions are text labels, which the model keeps in
    ``model.states.labels`` and ``model.actions.labels``. A state-action pair with no row is
    infeasible. An .npz holds the arguments of `TabularMDP` by name, with `s_indices` and
    `a_indices` for state-action pair form.

    Args:
        start: the label of the first state. By default it is uniform.
        decimal, encoding, sheet: needed only where the file is ambiguous.
    """
    if Path(path).suffix.lower() == ".npz":
        return read_arrays(path, start)
    table = _Columns(SheetFile(path, encoding, sheet), numerals.checked_mark(decimal))
    texts = {name: table.labels(name) for name in ("state", "action", "next_state")}
    _check_spellings(table, texts)
    states, actions = (
        Numbering.of_labels(texts["state"] + texts["next_state"]),
        Numbering.of_labels(texts["action"]),
    )
    require_room(states.size, actions.size, 30)
    state, next_state = states.of(texts["state"]), states.of(texts["next_state"])
    rewards = table.numbers("reward") if "reward" in table.indices else 0 - table.numbers("cost")
    pairs = state * actions.size + actions.of(texts["action"])
    outcomes = Outcomes(
        pairs, next_state, table.probabilities(), rewards, table.flags("terminated")
    )
    feasible = np.zeros((states.size, actions.size), dtype=bool)
    feasible.flat[pairs[outcomes.probabilities > 0]] = True
    terminal = np.count_nonzero(feasible, axis=1) == 0
    for k in np.flatnonzero(
        terminal[next_state] & ~outcomes.terminated & (outcomes.probabilities > 0)
    ):
        hint = unknown("state", texts["next_state"][k], dict.fromkeys(texts["state"]))
        raise table.error(k, f"{hint} If episodes end there, set the column terminated to 1")
    if start is not None:
        if str(start) not in (states.labels or ()):
            raise unknown("start state", str(start), states.labels or ())
        start = states.of([str(start)])[0]
    if table.source.guessed and (
        odd := [x for x in texts["state"] + texts["action"] if not x.isascii()]
    ):
        warn(
            f"{path} does not say its encoding. Read as {table.source.guessed}, it has the label "
            f"{odd[0]!r}. If that is wrong, give encoding=, or save the file as UTF-8."
        )
    try:
        return TabularMDP.from_outcomes(
            states, actions, outcomes, feasible=feasible, terminal=terminal, start=start
        )
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


class _Columns:
    """The data rows of a file, by heading."""

    def __init__(self, source: SheetFile, decimal: str | None) -> None:
        self.source = source
        delimiter, header = self._find_header()
        self.rows: list[Row] = []
        notes = []
        for row in source.rows(delimiter):
            if row.line <= header.line or row.cells == header.cells:
                continue
            if sum(self._cell(row, name) != "" for name in _NEEDED[1:3]) == 0 or (
                row.is_comment and len(row.cells) < len(_NEEDED) + 1
            ):
                notes += [] if row.is_comment else [row]
            elif len(row.cells) > len(header.cells):
                raise ModelError(
                    f"{source.path}, line {row.line}: there are more cells than headings. Put "
                    "quotes round a label or number that holds the separator."
                )
            else:
                self.rows.append(row)
        # Below the table, a note has no probability, or else no state.
        while (
            self.rows
            and not re.search(r"\d", str(self._cell(self.rows[-1], "probability")))
            and len(self.rows[-1].cells) < len(_NEEDED)
        ):
            notes.append(self.rows.pop())
        if not self.rows:
            raise ModelError(f"{source.path} has no rows below its header. Add the transitions.")
        for row in notes:
            if row.line < self.rows[-1].line or len(row.cells) > 1:
                warn(f"{source.path}, line {row.line} is not a transition, and is skipped.")
        numbers = [
            (
                row.line,
                re.sub(r"\s*%$", "", cell)
                if isinstance(cell := self._cell(row, name), str)
                else cell,
            )
            for name in ("probability", "reward", "cost")
            for row in self.rows
        ]
        usual = "." if delimiter == "," else None
        self._mark = decimal or numerals.decimal_mark(numbers, source.path, usual)

    def _find_header(self) -> tuple[str, Row]:
        best: dict[str, int] = {}
        for delimiter, row in self.source.possible_headers():
            names = [
                _HEADINGS.get(plain_name(re.sub(r"[(\[].*[)\]]$", "", str(c)))) for c in row.cells
            ]
            self.indices = {name: k for k, name in enumerate(names) if name}
            best = max(best, self.indices, key=len)
            if all(name in self.indices for name in _NEEDED):
                doubled = len(self.indices) < sum(name is not None for name in names)
                if doubled or ("reward" in self.indices) == ("cost" in self.indices):
                    raise ModelError(
                        f"{self.source.path}, line {row.line}: the header needs each heading "
                        "once, and exactly one of reward and cost."
                    )
                for cell in row.cells:
                    if (
                        re.search("termin|done|final|absorb|^(is|episode)?end", plain_name(cell))
                        and "terminated" not in self.indices
                    ):
                        raise unknown(f"heading in {self.source.path}:", cell, ["terminated"])
                self._warn_of_unused(row, names)
                return delimiter, row
        missing = ", ".join(name for name in _NEEDED if name not in best)
        raise ModelError(
            f"{self.source.path} has no header with {missing}. "
            "The columns are state, action, next_state, probability, and reward or cost."
        )

    def _warn_of_unused(self, header: Row, names: list[str | None]) -> None:
        harmless = "|notes?|comments?|remarks?|description|id|index|row|unnamed0"
        for cell, name in zip(header.cells, names, strict=True):
            if name is None and not re.fullmatch(harmless, plain_name(cell)):
                warn(
                    f"{self.source.path}: the column {cell!r} is not used. Only state, action, "
                    "next_state, probability, reward or cost, and terminated are."
                )

    def _cell(self, row: Row, name: str) -> Any:
        index = self.indices.get(name, len(row.cells))
        return row.cells[index] if index < len(row.cells) else ""

    def error(self, k: Any, fault: str) -> ModelError:
        return ModelError(f"{self.source.path}, line {self.rows[k].line}: {fault}.")

    def labels(self, name: str) -> list[str]:
        cells = (self._cell(row, name) for row in self.rows)
        labels = [
            f"{cell:.15g}" if isinstance(cell, float) else unicodedata.normalize("NFC", str(cell))
            for cell in cells
        ]
        if "" in labels:
            raise self.error(labels.index(""), f"{name} is empty. Fill it in on every row")
        return labels

    def numbers(self, name: str) -> Floats:
        cells = [self._cell(row, name) for row in self.rows]
        known = {cell: self._number(cell, name == "probability") for cell in set(cells)}
        numbers = [known[cell] for cell in cells]
        if None in numbers:
            cell = cells[k := numbers.index(None)]
            raise self.error(k, f"{name} is {repr(cell) if cell != '' else 'empty'}. Give a number")
        return np.array(numbers)

    def _number(self, cell: Any, share: bool) -> float | None:
        """A cell's number, or None. A `share` may also be a percentage or a fraction."""
        if (
            share
            and isinstance(cell, str)
            and (match := re.fullmatch(r"(.+?)\s*(?:%|/\s*(\d+))", cell))
        ):
            top, bottom = numerals.parse(match[1], self._mark), int(match[2] or 100)
            return top / bottom if top is not None and bottom else None
        return numerals.parse(cell, self._mark)

    def probabilities(self) -> Floats:
        numbers = self.numbers("probability")
        for k in np.flatnonzero((numbers < 0) | (numbers > 1 + 1e-9)):
            raise self.error(k, f"the probability is {numbers[k]:g}. It must be from 0 to 1")
        return numbers

    def flags(self, name: str) -> Any:
        words = [re.sub(r"[.,]0*$", "", str(self._cell(row, name)).casefold()) for row in self.rows]
        for k, word in enumerate(words):
            if word not in TRUTH:
                raise self.error(k, f"{name} is {word!r}. Write 1 or 0, or true or false")
        return np.array([TRUTH[word] for word in words])


def _check_spellings(table: _Columns, texts: dict[str, list[str]]) -> None:
    """Catch likely typos, since a misspelt label makes a state or an action of its own."""
    reached = dict.fromkeys(texts["next_state"])
    for kind, labels in (("state", texts["state"]), ("action", texts["action"])):
        firsts: dict[str, str] = {}
        for label in dict.fromkeys([*reached, *labels] if kind == "state" else labels):
            other = firsts.setdefault(re.sub(r"(?<=\D)[\s_-]+(?=\D)", "", label.casefold()), label)
            alike = f"the {kind}s {label!r} and {other!r} differ only in case or spacing"
            if other != label and kind == "state" and label not in reached:
                raise table.error(
                    labels.index(label), f"{alike}, and no row leads to the first. Spell them alike"
                )
            if other != label:
                warn(f"{table.source.path}: {alike}, and are taken to be two.")
    words = [label for label in reached if not re.search(r"\d", label)][:2000]
    unreached = [label for label in dict.fromkeys(texts["state"]) if label not in reached]
    for label in (label for label in unreached[:50] if not re.search(r"\d", label)):
        for other in difflib.get_close_matches(label, words, n=1, cutoff=0.75):
            warn(f"{table.source.path}: no row leads to the state {label!r}. Is it {other!r}?")
