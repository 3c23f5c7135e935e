"""Counts by Pauli basis, on any number of qubits, after every doubt about their form is settled."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np


class Row(NamedTuple):
    """The counts of one basis, or of one test of readout. Qubit 0 is the first character.

    Attributes:
        word: The letters that were measured, or the bits that a test prepared.
        outcomes: A bit for every qubit, where 0 is the eigenvalue +1. An outcome may repeat.
        shots: The count of each outcome.
        parity_only: Whether only the sign of the whole word was kept. The outcomes then have the
            right parity on the word's qubits, and say nothing about any part of the word.
    """

    word: str
    outcomes: list[str]
    shots: np.ndarray
    parity_only: bool = False


class Rows(NamedTuple):
    """`wires` are the measured wires' labels, if the data name them."""

    bases: list[Row]
    tests: list[Row]
    wires: tuple[Hashable, ...] = ()

    @property
    def qubits(self) -> int:
        return len(self.bases[0].word)

    @property
    def shots(self) -> int:
        return sum(int(row.shots.sum()) for row in [*self.bases, *self.tests])
