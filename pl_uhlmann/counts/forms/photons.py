"""Counts behind polarisers: one letter for each photon, and one count for each set of letters.

H and V are |0⟩ and |1⟩. D and A are (H ± V)/√2, and R and L are (H ± iV)/√2.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from pl_uhlmann.counts.forms.keys import PHOTON_LETTERS, is_spelled_in, text_of
from pl_uhlmann.counts.forms.shots import whole_shots
from pl_uhlmann.counts.matrices import MatrixCounts, require_few_qubits
from pl_uhlmann.counts.rows import Row, Rows

_BASES, _BITS = str.maketrans(PHOTON_LETTERS, "ZZXXYY"), str.maketrans(PHOTON_LETTERS, "010101")
_DIAGONAL_AND_CIRCULAR = np.array([[1, 1], [1, -1], [1, 1j], [1, -1j]]) / np.sqrt(2)
_KETS = dict(zip(PHOTON_LETTERS, [*np.eye(2), *_DIAGONAL_AND_CIRCULAR], strict=True))


def photon_counts(entries: Sequence[tuple[Any, Any]], reverse: bool) -> Rows | MatrixCounts:
    """Whole bases each give their own brightness. Without those, all projectors must share one."""
    for key in (key for key, _ in entries if not is_spelled_in(PHOTON_LETTERS, key)):
        raise ValueError(
            f"counts has photons' projectors, and also the key {key!r}. Write each in the letters "
            "H, V, D, A, R and L, where D and A are the diagonal ones, also known as P and M."
        )
    entries = sorted(entries, key=lambda entry: text_of(entry[0]))
    words = [text_of(key)[:: -1 if reverse else 1] for key, _ in entries]
    counts = np.concatenate([whole_shots(f"counts[{key!r}]", [count]) for key, count in entries])
    if len(sizes := sorted(set(map(len, words)))) > 1:
        raise ValueError(f"counts has keys for {sizes} photons. Give each a letter for every one.")
    by_basis = defaultdict(list)
    for place, word in enumerate(words):
        by_basis[word.translate(_BASES)].append(place)
    rows = [
        Row(basis, [words[k].translate(_BITS) for k in places], counts[places])
        for basis, places in by_basis.items()
    ]
    if all(_is_whole_basis(row.outcomes) for row in rows):
        return Rows(rows, [])
    require_few_qubits(sizes[0])
    kets = np.array([reduce(np.kron, [_KETS[letter] for letter in word]) for word in words])
    return MatrixCounts(kets[:, :, None] * kets[:, None].conj(), counts)


def _is_whole_basis(outcomes: list[str]) -> bool:
    """Whether every outcome was measured, and each as often as the others."""
    repeats = np.unique(outcomes, return_counts=True)[1]
    return len(repeats) == 2 ** len(outcomes[0]) and repeats.min() == repeats.max()
