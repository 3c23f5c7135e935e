"""From outcomes as they were written to a bit for every qubit.

"10" may be two bits or the number ten, and 1 a bit, a number or an eigenvalue. One data set keeps
to one convention, so all its outcomes together must settle which.
"""

import re
import reprlib
from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any, NoReturn

import numpy as np

from pl_uhlmann.counts.forms.keys import is_total, text_of
from pl_uhlmann.counts.forms.shots import Tally
from pl_uhlmann.counts.rows import Row, Rows

_SIGNS = {"1": 0, "+1": 0, "+": 0, "1.0": 0, "+1.0": 0, "-1": 1, "-": 1, "-1.0": 1}  # as bits
_PARITIES = 'If they are the parity of the whole word, write +1 for "0" and -1 for "1".'


def rows_of(
    words: Sequence[str], tallies: Sequence[Tally], reverse: bool, wires: tuple[Hashable, ...] = ()
) -> Rows:
    """`reverse` says that qubit 0 is the last character of each word and outcome.

    There are `wires` if the keys were observables, whose outcomes can only be eigenvalues.
    """
    qubits = len(words[0])
    written = {outcome for tally in tallies for outcome in tally.outcomes}
    if any(map(is_total, written)):
        tallies = list(map(_without_total, words, tallies))
    texts = {outcome: text_of(outcome) for outcome in written if not is_total(outcome)}
    signs = _eigenvalues(texts, bool(wires))
    bits = _bits({outcome: text for outcome, text in texts.items() if outcome not in signs}, qubits)
    if any(
        outcome not in signs and _is_number(outcome, text, bits) for outcome, text in texts.items()
    ):
        _require_clear_numbers(words, tallies, bits)
    are_whole = not signs and all(len(spelled) == qubits for spelled in bits.values())
    rows = []
    for word, (outcomes, shots) in zip(words, tallies, strict=True):
        if are_whole:
            rows.append(Row(word, [bits[outcome] for outcome in outcomes], shots))
        elif all(outcome in signs for outcome in outcomes) and not word.isdigit():
            rows.append(_parity_row(word, [signs[outcome] for outcome in outcomes], shots))
        else:
            rows.append(Row(word, [_spread(word, outcome, bits) for outcome in outcomes], shots))
    if reverse:
        rows = list(map(_reversed, rows))
    tests = [row for row in rows if row.word.isdigit()]
    if tests and signs:
        raise ValueError(
            "counts has eigenvalues ±1 and tests of readout. Errors of readout can be undone only "
            "from each qubit's own bit. Give those bits, or leave the tests out."
        )
    return Rows([row for row in rows if not row.word.isdigit()], tests, wires)


def _reversed(row: Row) -> Row:
    return row._replace(word=row.word[::-1], outcomes=[bits[::-1] for bits in row.outcomes])


def _without_total(word: str, tally: Tally) -> Tally:
    """Repeated runs of one basis may each have their own total."""
    totals = np.array(list(map(is_total, tally.outcomes)), dtype=bool)
    stated, found = tally.shots[totals], tally.shots[~totals].sum()
    if stated.sum() != found and (stated != found).any():
        refuse_total(f"The counts of {word}", stated.sum(), found)
    return Tally([own for own in tally.outcomes if not is_total(own)], tally.shots[~totals])


def refuse_total(what: str, stated: int, found: int) -> NoReturn:
    raise ValueError(
        f"{what} sum to {found:,}, and their total is given as {stated:,}. Some may be missing or "
        "mistyped. If shots were discarded on purpose, leave the total out."
    )


def _eigenvalues(texts: dict[Any, str], of_observables: bool) -> dict[Any, int]:
    """The bit of each outcome that is ±1. A lone 1 is one only as a float, as `qml.counts` has."""
    signs = {outcome: _SIGNS[text] for outcome, text in texts.items() if text in _SIGNS}
    is_signed = any(texts[outcome][0] in "+-" for outcome in signs)
    if not (of_observables or is_signed or set(texts.values()) == {"1.0"}):
        return {}
    for outcome, text in texts.items():
        if outcome not in signs and (of_observables or _is_whole(outcome) or len(text) == 1):
            raise ValueError(
                f"counts holds eigenvalues, and also the outcome {outcome!r}. Give every outcome "
                "as ±1. Or give the keys as letters, and each outcome as a string of bits."
            )
    return signs


def _is_whole(outcome: Any) -> bool:
    """A larger float has lost digits."""
    is_whole_float = isinstance(outcome, float) and outcome.is_integer() and outcome < 2**53
    return isinstance(outcome, Integral) or is_whole_float


def _is_number(outcome: Any, text: str, bits: dict[Any, str]) -> bool:
    """Whether it was read as a plain number, which does not show how many bits it has."""
    return _is_whole(outcome) or (text.isdigit() and text != bits[outcome])


def _bits(texts: dict[Any, str], qubits: int) -> dict[Any, str]:
    """A number becomes a bit for every qubit, and a string of bits keeps its length.

    JSON turns whole numbers into strings, which are bits unless one has another digit or none is
    longer than one. A leading zero shows that all are bits.
    """
    bare = [text for outcome, text in texts.items() if isinstance(outcome, str) and text.isdigit()]
    has_leading_zero = any(text.startswith("0") for text in bare if text != "0")
    decimal = any(text.strip("01") for text in bare) or set(bare) <= {"0", "1"}
    base = _base_of_numbers([int(outcome) for outcome in texts if _is_whole(outcome)], qubits)

    def spelled(outcome: Any, text: str) -> str:
        if _is_whole(outcome):
            number = int(str(int(outcome)), base)
        elif re.fullmatch("0X[0-9A-F]+|0B[01]+", text):
            number = int(text, 0)
        elif decimal and not has_leading_zero and isinstance(outcome, str) and text.isdigit():
            number = int(text)
        elif re.fullmatch("[01]+|[+-]+", text) and (len(text) == qubits or has_leading_zero):
            return text.replace("+", "0").replace("-", "1")
        else:
            _refuse_outcome(outcome, qubits)
        if not 0 <= number < 2**qubits:
            _refuse_outcome(outcome, qubits)
        return f"{number:0{qubits}b}"

    return {outcome: spelled(outcome, text) for outcome, text in texts.items()}


def _refuse_outcome(outcome: Any, qubits: int) -> NoReturn:
    hint = _PARITIES if text_of(outcome) in ("0", "1") else "Sum over any other bits first."
    raise ValueError(
        f"counts has the outcome {reprlib.repr(outcome)}, and its bases are on {qubits} qubits. An "
        f"outcome is {qubits} bits, or the number below 2^{qubits} that they spell. A list has the "
        f"counts of all those, or single shots, which in an array are its rows. {hint}"
    )


def _base_of_numbers(numbers: list[int], qubits: int) -> int:
    """10, or 2 where a reader of files has turned the bits "0011" into the number eleven."""
    if max(numbers, default=0) < 10 or any(str(number).strip("01") for number in numbers):
        return 10
    if max(numbers) < 2**qubits:
        raise ValueError(
            f"counts has outcomes such as {max(numbers)}, which may be numbers, or bits that lost "
            f"their leading zeros. Give each as a string of {qubits} bits, as "
            "pandas.read_csv(..., dtype=str) keeps them."
        )
    return 2


def _require_clear_numbers(
    words: Sequence[str], tallies: Sequence[Tally], bits: dict[Any, str]
) -> None:
    """Small numbers may be parities, or may spell only the qubits whose letter is not I."""
    qubits = len(words[0])
    only_parities = qubits > 1 and max(int(own, 2) for own in bits.values()) == 1
    moves, fits = False, True
    for word, tally in zip(words, tallies, strict=True):
        if "I" in word:
            measured = len(word) - word.count("I")
            for outcome in (bits[outcome] for outcome in tally.outcomes if outcome in bits):
                fits &= int(outcome, 2) < 2**measured
                moves |= _on_letters(word, outcome[qubits - measured :]) != outcome
    if only_parities or (fits and moves):
        raise ValueError(
            f"counts has bases on {qubits} qubits, and outcomes too small to show that they spell "
            f"all {qubits}. Give each as a string of {qubits} bits. {_PARITIES}"
        )


def _on_letters(word: str, bits: str) -> str:
    """These bits on the qubits whose letter is not I, and zeros on the others."""
    remaining = iter(bits)
    return "".join("0" if letter == "I" else next(remaining) for letter in word)


def _spread(word: str, outcome: Any, bits: dict[Any, str]) -> str:
    """An outcome may leave out the qubits that were not measured."""
    given = bits.get(outcome, "")
    if len(given) == len(word):
        return given
    if not given or len(given) != len(word) - word.count("I"):
        _refuse_outcome(outcome, len(word))
    return _on_letters(word, given)


def _parity_row(word: str, parities: list[int], shots: np.ndarray) -> Row:
    measured = len(word) - word.count("I")
    outcomes = [_on_letters(word, str(parity).ljust(measured, "0")) for parity in parities]
    return Row(word, outcomes, shots, parity_only=measured > 1)
