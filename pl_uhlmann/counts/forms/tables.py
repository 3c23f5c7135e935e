"""What a table's columns mean.

A table has a column for each basis, a line for each basis, or a line for each basis and outcome.
"""

import re
import reprlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pl_uhlmann.counts.forms.columns import (
    SPELLS_AN_OUTCOME,
    Column,
    columns_of,
    holds_keys,
    is_empty,
    refuse_table,
)
from pl_uhlmann.counts.forms.keys import FORMS, is_blank, is_key, is_observable, is_total, text_of

_COUNT = re.compile("COUNT(?!ER)|SHOTS|^N$|^TOTAL$|FREQ|COINC|OCCUR|EVENTS|CLICKS|HITS")
_OUTCOME = re.compile("OUTCOME|BIT|RESULT|STATE|STRING|SIGN|EIGEN|PARITY")
_ONE_QUBITS_OUTCOME = re.compile(r"[+-]?([01](\.0)?)?|TOTAL")


class Pairs(list[tuple[Any, Any]]):
    """Outcomes with their counts. Unlike in a dict, an outcome may repeat."""

    def items(self) -> Iterator[tuple[Any, Any]]:
        return iter(self)


def table_entries(table: Any) -> list[tuple[Any, Any]]:
    """Each key with what was counted under it, as a dict of the same counts would have them."""
    columns, numbering = columns_of(table)
    is_keyed = list(map(holds_keys, columns))
    keyed = [column for column, flag in zip(columns, is_keyed, strict=True) if flag]
    others = [column for column, flag in zip(columns, is_keyed, strict=True) if not flag]
    if not keyed:
        return _column_for_each_basis(others, numbering)
    others = [column for column in others if not _numbers_the_lines(column)]
    lines = zip(_keys(keyed), *(column.cells for column in others), strict=True)
    filled = [line for line in lines if not all(map(is_blank, line))]
    return _line_for_each_key(filled, [column.name for column in others])


def _numbers_the_lines(column: Column) -> bool:
    """As does the index that pandas writes into a file."""
    unnamed = isinstance(column.name, str) and re.fullmatch(r"(Unnamed: \d+)?", column.name)
    cells = [cell for cell in column.cells if not is_blank(cell)]
    return bool(unnamed) and all(
        text_of(cell) in (f"{k}", f"{k}.0") for k, cell in enumerate(cells)
    )


def _column_for_each_basis(columns: list[Column], numbering: Any) -> list[tuple[Any, Any]]:
    """One column or the index holds the outcomes. Without either, each column is a list."""
    is_counted = [is_key(name) or is_observable(name) or is_total(name) for name, _ in columns]
    counted = [column for column, flag in zip(columns, is_counted, strict=True) if flag]
    labels = [column for column, flag in zip(columns, is_counted, strict=True) if not flag]
    if not counted:
        refuse_table("names no basis, in its header or in a column", FORMS)
    if len(labels) > 1:
        names = reprlib.repr([column.name for column in labels])
        refuse_table(
            f"has a column for each basis, and also {names}", "Keep only one, for the outcomes."
        )
    if labels:
        outcomes = _outcome_cells(labels[0].cells)
    elif numbering is not None and numbering != list(range(len(numbering))):
        outcomes = numbering
    else:
        return [(name, _as_list(name, cells)) for name, cells in counted]
    return [(name, _filled(outcomes, cells)) for name, cells in counted]


def _as_list(key: Any, cells: list[Any]) -> Any:
    """A blank is a count of 0 among 2ⁿ cells, and among more it pads a column of single shots."""
    size = 2 ** len(text_of(key))
    if len(cells) < size and not any(isinstance(cell, str) and cell for cell in cells):
        return _filled(range(len(cells)), cells)
    if len(cells) == size:
        return _with_zeros(cells)
    return _outcome_cells([cell for cell in cells if not is_empty(cell)])


def _filled(outcomes: Sequence[Any], cells: Sequence[Any]) -> Pairs:
    """In a grid, a blank cell is an outcome that did not occur."""
    return Pairs(pair for pair in zip(outcomes, cells, strict=True) if not is_empty(pair[1]))


def _with_zeros(cells: Sequence[Any]) -> list[Any]:
    return [0 if is_empty(cell) else cell for cell in cells]


def _outcome_cells(cells: Sequence[Any]) -> list[Any]:
    """A blank turns a column of bits into floats, where 1.0 would pass for an eigenvalue."""
    numbers = {cell for cell in cells if isinstance(cell, float) and not is_blank(cell)}
    if numbers == {1.0}:
        refuse_table(
            "has only the outcome 1.0, which may be a bit or an eigenvalue", 'Write "1" or "+1".'
        )
    return list(cells)


def _keys(keyed: list[Column]) -> list[Any]:
    """Several columns hold one qubit's letter each."""
    if len(keyed) == 1:
        return keyed[0].cells
    keys = []
    for cells in zip(*(column.cells for column in keyed), strict=True):
        has_words = any(len(text_of(cell)) > 1 and not is_blank(cell) for cell in cells)
        if has_words and not any(map(is_total, cells)):
            names = [column.name for column in keyed]
            refuse_table(
                f"has bases in the columns {names}", "Keep only the one that was measured."
            )
        keys.append("".join(str(cell) for cell in cells if not is_blank(cell)))
    return keys


def _line_for_each_key(lines: list[tuple[Any, ...]], names: list[Any]) -> list[tuple[Any, Any]]:
    """Each line is a key, and then a cell under each of the `names`."""
    if sum(is_blank(key) for key, *_ in lines) > 1:
        refuse_table("has lines without a basis", "Fill those in, as DataFrame.ffill does.")
    lines = [("total" if is_blank(key) else key, *cells) for key, *cells in lines]
    qubits = max(len(text_of(key)) for key, *_ in lines if not is_total(key))
    labelled = [name for name in names if not is_total(name)]
    place = names.index(labelled[0]) if len(labelled) == 1 else None
    if place is not None and not np.isscalar(lines[0][1 + place]):  # a whole row in one cell
        return [(key, _with_totals(cells.pop(place), cells)) for key, *cells in lines]
    if len(labelled) == qubits > 1 and _has_a_line_for_each_shot(lines):
        refuse_table(
            "seems to have a line for each shot and a column for each qubit",
            "Give a dict with an array of the shape (shots, qubits) for each basis.",
        )
    if labelled and all(SPELLS_AN_OUTCOME.fullmatch(text_of(name)) for name in labelled):
        return [(key, _filled(names, cells)) for key, *cells in lines]
    if len(names) == 1 and _OUTCOME.search(text_of(names[0])):  # a line for each shot
        return _line_for_each_outcome([(*line, 1) for line in lines])
    if len(names) == 1:  # a photon's count
        return [(key, cell) for key, cell in lines]
    if set(names) == {None}:
        if len(names) > 2 or (qubits == 1 and _has_two_counts(lines)):
            return [(key, _with_zeros(cells)) for key, *cells in lines]
        return _line_for_each_outcome(lines)
    places = _outcome_count_and_total(names)
    return _line_for_each_outcome([(key, *(cells[k] for k in places)) for key, *cells in lines])


def _with_totals(record: Any, totals: list[Any]) -> Any:
    """A whole row that stands in one cell, with any totals that stand beside it."""
    if totals and hasattr(record, "items"):
        return Pairs([*record.items(), *(("total", total) for total in totals)])
    return record


def _has_a_line_for_each_shot(lines: list[tuple[Any, ...]]) -> bool:
    cells = (text_of(cell) for line in lines for cell in line[1:])
    repeats = len({text_of(line[0]) for line in lines}) < len(lines)
    return repeats and all(map(_ONE_QUBITS_OUTCOME.fullmatch, cells))


def _has_two_counts(lines: list[tuple[Any, ...]]) -> bool:
    """Whether one qubit's lines hold the counts of 0 and of 1, and not an outcome and its count."""
    counted = [line for line in lines if not is_total(line[0])]
    if not all(_ONE_QUBITS_OUTCOME.fullmatch(text_of(line[1])) for line in counted):
        return True
    if len({text_of(line[0]) for line in counted}) == len(counted):
        refuse_table(
            "may have two counts in each line, or an outcome and its count", "Give it a header."
        )
    return False


def _outcome_count_and_total(names: list[Any]) -> list[int]:
    """The places of a long table's columns. Any other might number the shots, or name the state."""
    totals = [k for k, name in enumerate(names) if is_total(name) and len(names) == 3]
    rest = [k for k in range(len(names)) if k not in totals[-1:]]
    counts = [k for k in rest if _COUNT.search(text_of(names[k]))]
    if len(rest) != 2 or len(counts) != 1:
        refuse_table(
            f"has the columns {reprlib.repr(names)} beside its bases",
            'Keep only "outcome" and "count", or a column for each outcome, or for single shots '
            '"outcome" alone. For photons, keep one column of counts; DataFrame.stack makes that '
            "from a grid whose rows are the first photon's letters.",
        )
    return [*(k for k in rest if k not in counts), *counts, *totals[-1:]]


def _line_for_each_outcome(lines: list[tuple[Any, ...]]) -> list[tuple[Any, Any]]:
    """Each line is a key, an outcome, its count, and perhaps the total of that key."""
    _outcome_cells([line[1] for line in lines])
    rows, totals = defaultdict[Any, Pairs](Pairs), defaultdict[Any, set[Any]](set)
    for key, outcome, count, *total in lines:
        key = key if is_observable(key) else text_of(key)
        rows[key].append((tuple(outcome) if isinstance(outcome, list) else outcome, count))
        totals[key].update(cell for cell in total if not is_blank(cell))
    return [(key, Pairs([*row, *(("total", n) for n in totals[key])])) for key, row in rows.items()]
