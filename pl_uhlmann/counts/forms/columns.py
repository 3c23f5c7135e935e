"""A DataFrame, or a list of lines as `csv` and `json` give them, as named columns of cells."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np

from pl_uhlmann.counts.forms.keys import (
    PHOTON_LETTERS,
    is_blank,
    is_key,
    is_observable,
    is_spelled_in,
    text_of,
)
from pl_uhlmann.readers.classes import is_named

SPELLS_AN_OUTCOME = re.compile(r"[+-]?\d+(\.0)?|0X[0-9A-F]+|0B[01]+|[+-]+")


class Column(NamedTuple):
    """Its `name` is None in a table without a header."""

    name: Any
    cells: list[Any]


def is_table(value: Any) -> bool:
    if not isinstance(value, (list, tuple, np.ndarray)):
        return is_named(value, "DataFrame")
    return any(isinstance(line, Mapping) or _has_label(line) for line in value[:50])


def _has_label(line: Any) -> bool:
    """Whether it has text among its cells, which no array of numbers has."""
    if isinstance(line, np.ndarray):
        return line.ndim == 1 and line.dtype.kind in "UO" and _has_label(list(line))
    is_line = isinstance(line, (list, tuple, np.void))
    return is_line and any(isinstance(cell, str) or _has_letters(cell) for cell in line)


def _has_letters(cell: Any) -> bool:
    letters = is_spelled_in("IXYZ", cell) or is_spelled_in(PHOTON_LETTERS, cell)
    return letters or is_observable(cell)


def columns_of(table: Any) -> tuple[list[Column], list[int] | None]:
    """Those that are not empty, and a DataFrame's index if it may merely number the lines."""
    columns, numbering = _of_frame(table) if is_named(table, "DataFrame") else _of_lines(table)
    return [column for column in columns if not all(map(is_empty, column.cells))], numbering


def _of_frame(frame: Any) -> tuple[list[Column], Any]:
    """An index of labels becomes a column like any other."""
    index = frame.index
    is_numbering = index.dtype.kind in "iu" and index.name is None
    levels = [] if is_numbering else map(index.get_level_values, range(index.nlevels))
    columns = [Column(level.name, _cells(level)) for level in levels]
    if len(columns) > 1 and not any(holds_keys(column) for column in columns):
        columns = [Column("outcome", list(index))]  # a level for each qubit's bit
    columns += [Column(name, _cells(cells)) for name, cells in frame.items()]
    if {name for name, _ in columns} == set(range(len(columns))):  # pandas' own, for want of any
        columns = [Column(None, cells) for _, cells in columns]
    return columns, list(index) if is_numbering else None


def _cells(series: Any) -> list[Any]:
    """pandas has NaN for an empty cell."""
    return ["" if is_blank(cell) else cell for cell in series] if series.hasnans else list(series)


def is_empty(cell: Any) -> bool:
    """Unlike a null, which was written down, and may stand for a count that was lost."""
    return isinstance(cell, str) and not cell.strip()


def holds_keys(column: Column) -> bool:
    """Tests of readout may fill either end."""
    return any(map(_has_letters, column.cells[:50] + column.cells[-50:]))


def _of_lines(table: Any) -> tuple[list[Column], Any]:
    lines = [line for line in table if len(line)]
    if all(isinstance(line, Mapping) for line in lines):
        names = dict.fromkeys(name for line in lines for name in line)
        return [Column(name, [line.get(name, "") for line in lines]) for name in names], None
    lines = [list(line) for line in lines if not all(map(is_blank, line))]
    if len(widths := sorted(set(map(len, lines)))) != 1:
        refuse_table(f"has lines of {widths} cells", "Drop any title, and fill each line.")
    header = lines.pop(0) if _is_header(lines[0], lines[1:]) else [None] * widths[0]
    return [Column(name, [line[k] for line in lines]) for k, name in enumerate(header)], None


def _is_header(first: list[Any], rest: list[list[Any]]) -> bool:
    """A line of data ends in no word, and has a key wherever the next lines have letters."""
    if isinstance(first[-1], str) and not SPELLS_AN_OUTCOME.fullmatch(text_of(first[-1]) or "0"):
        return True
    keyed = {k for line in rest[:50] for k, cell in enumerate(line) if _has_letters(cell)}
    if not keyed:
        return bool(rest) and all(map(is_key, first[1:]))
    return not all(_has_letters(first[k]) or is_key(first[k]) for k in keyed)


def refuse_table(cause: str, remedy: str) -> NoReturn:
    raise ValueError(f"counts is a table that {cause}. {remedy}")
