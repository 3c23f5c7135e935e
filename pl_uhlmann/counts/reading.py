"""Telling which form counts are in, and in which order they have the qubits."""

import os
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import pennylane as qml

from pl_uhlmann.counts.effects import EffectCounts
from pl_uhlmann.counts.forms.columns import is_table
from pl_uhlmann.counts.forms.effects import effect_counts, is_list_of_effects
from pl_uhlmann.counts.forms.keys import (
    PHOTON_LETTERS,
    is_key,
    is_observable,
    is_spelled_in,
    is_total,
    text_of,
    words_of,
)
from pl_uhlmann.counts.forms.outcomes import refuse_total, rows_of
from pl_uhlmann.counts.forms.photons import photon_counts
from pl_uhlmann.counts.forms.qiskit_experiments import experiment_rows, is_experiment_data
from pl_uhlmann.counts.forms.shadows import shadow_counts
from pl_uhlmann.counts.forms.shots import tallies_of, whole_shots
from pl_uhlmann.counts.forms.tables import table_entries
from pl_uhlmann.counts.rows import Rows
from pl_uhlmann.readers.classes import is_named, library_of

Order: TypeAlias = Literal["pennylane", "qiskit"]
Entries: TypeAlias = Sequence[tuple[Any, Any]]
"""Each key of the counts, with what was counted under it."""


class CountsOnWires(dict[str, dict[str, int]]):
    """A dict of counts that remembers its wires, and whether its bases are a random sample."""

    measured_wires: tuple[Hashable, ...]
    sampled = False

    # A dict's own would return a plain one, and so forget the wires.
    def copy(self) -> Self:
        return self._holding(self)

    def __or__(self, other: Any) -> Self:  # type: ignore[override]
        return self.copy().__ior__(other)

    def __ror__(self, other: Any) -> Self:  # type: ignore[override]
        return self._holding(other).__ior__(self)

    def __ior__(self, other: Any) -> Self:  # type: ignore[override]
        self.update(other)
        return self

    def update(self, other: Any = (), /, **rows: Any) -> None:
        if (wires := getattr(other, "measured_wires", self.measured_wires)) != self.measured_wires:
            raise ValueError(
                f"Counts of the wires {list(self.measured_wires)} cannot be joined with counts of "
                f"{list(wires)}, since a basis names other qubits in each. Measure both on one "
                "list of wires."
            )
        super().update(other, **rows)

    def _holding(self, counts: dict[str, dict[str, int]]) -> Self:
        result = type(self)(counts)
        vars(result).update(vars(self))
        return result


def is_counts(value: Any) -> bool:
    """Whether it is one of the forms of counts that no state could be."""
    tables = isinstance(value, dict) or is_named(value, "DataFrame")
    return tables or isinstance(value, qml.ClassicalShadow) or is_experiment_data(value)


class Reading(NamedTuple):
    """`of_photons` says that the letters R and L were read, on whose sign laboratories differ."""

    counts: Rows | EffectCounts
    of_photons: bool = False


def read_counts(counts: Any, order: Order | None, beside_qiskit: bool) -> Reading:
    """`beside_qiskit` says that the target is a Qiskit object whose qubits' order matters."""
    reverse = order == "qiskit"
    counts = list(counts) if isinstance(counts, Iterator) else counts
    if isinstance(counts, (str, os.PathLike)):
        raise ValueError(
            f"counts is the text or path {str(counts)[:80]!r}. Read the file first, with json.load "
            "or pandas.read_csv(path, dtype=str)."
        )
    if isinstance(counts, (list, tuple)) and counts and isinstance(counts[0], str):
        raise ValueError(
            f"counts is a list of texts, such as {counts[0][:80]!r}. Split a file's lines into "
            "cells with csv.reader, or put single shots under their basis in a dict."
        )
    if is_experiment_data(counts):
        if order == "pennylane":
            raise ValueError("order is 'pennylane', and counts is Qiskit's data. Leave order out.")
        rows, wires = experiment_rows(counts)
        return Reading(_rows(rows, True)._replace(wires=wires))
    from_qiskit, knows_order = False, isinstance(counts, (qml.ClassicalShadow, CountsOnWires))
    if is_table(counts) or hasattr(counts, "items"):
        entries = _entries(counts)
        found = _of_entries(entries, reverse, getattr(counts, "measured_wires", ()))
        from_qiskit = any(_is_from_qiskit(key, record) for key, record in entries)
        knows_order |= is_observable(entries[0][0])
    elif is_list_of_effects(counts):
        found = Reading(effect_counts(counts, reverse))
        knows_order = all(library_of(effect) == "qiskit" for effect, _ in counts)
    else:
        found = Reading(shadow_counts(counts, reverse))
    in_doubt = not knows_order and found.counts.qubits > 1 and (beside_qiskit or from_qiskit)
    if order is None and in_doubt:
        raise ValueError(
            f"{'target' if beside_qiskit else 'counts'} comes from Qiskit, so the order of the "
            'qubits in counts is in doubt. Give order="qiskit" if qubit 0 is the last character of '
            'each basis and outcome, or order="pennylane" if it is the first.'
        )
    return found


def _entries(counts: Any) -> Entries:
    """A dict may also be keyed by pairs of a basis and an outcome, as pandas' `groupby` gives."""
    if is_table(counts):
        return table_entries(counts)
    entries = list(counts.items())
    if entries and all(_is_basis_and_outcome(key) and np.isscalar(n) for key, n in entries):
        return table_entries([(*key, count) for key, count in entries])
    return entries


def _is_basis_and_outcome(key: Any) -> bool:
    return (
        isinstance(key, tuple)
        and len(key) == 2
        and is_key(key[0])
        and not is_spelled_in("IXYZ", key[1])
    )


def _is_from_qiskit(key: Any, record: Any) -> bool:
    """Outcomes in hexadecimal are Qiskit's too."""
    first = next(iter(record.items()), ("",))[0] if hasattr(record, "items") else ""
    if isinstance(record, (list, tuple)) and record:
        first = record[0]
    return "qiskit" in (library_of(key), library_of(record)) or text_of(first).startswith("0X")


def _of_entries(entries: Entries, reverse: bool, wires: tuple[Hashable, ...]) -> Reading:
    counted = [(key, record) for key, record in entries if not is_total(key)]
    if any(is_spelled_in(PHOTON_LETTERS, key) for key, _ in counted):
        is_circular = any(set(text_of(key)) & set("RL") for key, _ in counted)
        found = Reading(photon_counts(counted, reverse), is_circular)
    else:
        rows = _rows(counted, reverse)
        found = Reading(rows._replace(wires=rows.wires or wires))
    for key, record in entries:
        if is_total(key):
            _require_total(key, record, counted, found.counts.shots)
    return found


def _rows(entries: Entries, reverse: bool) -> Rows:
    keys = [key for key, _ in entries]
    words, wires = words_of(keys)
    if wires and reverse:
        raise ValueError(
            "order is 'qiskit', and the keys of counts name their wires. Leave it out."
        )
    tallies = tallies_of(keys, words, [record for _, record in entries])
    return rows_of(words, tallies, reverse, wires)


def _require_total(key: str, record: Any, counted: Entries, shots: int) -> None:
    """It is one number, or the sums of some or all outcomes, which may end in their own total."""
    pairs = list(record.items() if hasattr(record, "items") else enumerate(np.atleast_1d(record)))
    sums = {outcome: count for outcome, count in pairs if not is_total(outcome)} or dict(pairs)
    stated = whole_shots(f"counts[{key!r}]", list(sums.values())).sum()
    rows = (row.items() for _, row in counted if hasattr(row, "items"))
    summed = [count for row in rows for outcome, count in row if outcome in sums]
    if stated != shots and stated != whole_shots("counts", summed).sum():
        refuse_total("All counts", stated, shots)
