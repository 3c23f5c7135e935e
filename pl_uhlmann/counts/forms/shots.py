"""What was recorded under one key: counts by outcome, single shots, or a toolkit's result."""

import contextlib
import reprlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from pl_uhlmann.counts.forms.keys import FORMS, is_blank
from pl_uhlmann.linalg.arrays import concrete
from pl_uhlmann.readers.classes import is_named, library_of

_MOST_SHOTS = 10**9  # of one basis, as far as NumPy can shuffle them
_EVIDENT = 64  # shots, among which a state's qubit would have read 1 in one of two bases


class Tally(NamedTuple):
    """Outcomes as they were written, and the shots of each."""

    outcomes: list[Any]
    shots: np.ndarray


def tallies_of(keys: Sequence[Any], words: Sequence[str], records: Sequence[Any]) -> list[Tally]:
    records = list(map(_unpacked, keys, records))
    records = _with_text_as_numbers(records, len(words[0]))
    are_signs = _are_matrices_of_signs(records)
    lists = {k: record for k, record in enumerate(records) if _is_list_of_numbers(record)}
    are_histograms = _are_histograms([words[k] for k in lists], list(lists.values()))
    tallies = []
    for k, (key, word, record) in enumerate(zip(keys, words, records, strict=True)):
        if k in lists and are_histograms:
            pairs = [(f"{number:0{len(word)}b}", count) for number, count in enumerate(record)]
        else:
            pairs = list(
                (record if hasattr(record, "items") else _counted(key, record, are_signs)).items()
            )
        outcomes, counts = zip(*pairs, strict=True) if pairs else ((), ())
        tallies.append(Tally(list(outcomes), whole_shots(f"counts[{key!r}]", counts)))
    return tallies


def _unpacked(key: Any, record: Any) -> Any:
    """Something with `items`, or an array."""
    if library_of(record) in ("qiskit", "cirq", "braket") and not isinstance(record, dict):
        return _of_result(key, record)
    if is_named(record, "Series"):  # in which pandas has NaN for an outcome that did not occur
        is_list = list(record.index) == list(range(len(record))) and len(record) > 2 ** len(
            str(key)
        )
        return np.array(record.dropna().tolist()) if is_list else record.dropna()
    if is_named(record, "DataFrame"):  # a line for each shot
        record = record.to_numpy()
    if hasattr(record, "items"):
        return record
    try:
        array = np.asarray(record if isinstance(record, (list, tuple)) else concrete(record))
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind == "O" and array.ndim == 1 and all(map(np.isscalar, array)):
        array = np.array(array.tolist())
    if array.ndim not in (1, 2):
        raise ValueError(
            f"counts[{key!r}] must be a dict of counts by outcome, a list of the counts of all "
            f"outcomes, or the single shots, got {reprlib.repr(record)}. {FORMS}"
        )
    return array


def _with_text_as_numbers(records: list[Any], qubits: int) -> list[Any]:
    """Lists of 2ⁿ strings are counts, as `csv` reads them, unless all are outcomes' bits."""
    texts = {
        k: record
        for k, record in enumerate(records)
        if isinstance(record, np.ndarray) and record.ndim == 1 and record.dtype.kind == "U"
    }
    if not texts or any(len(cells) != 2**qubits for cells in texts.values()):
        return records
    distinct = np.unique(list(texts.values())).tolist()
    if all(len(cell) == qubits and not cell.strip("01") for cell in distinct):
        if qubits > 1 and any(cell.startswith("0") for cell in distinct):
            return records
        _refuse_lists(2**qubits)
    with contextlib.suppress(ValueError):
        return [own.astype(float) if k in texts else own for k, own in enumerate(records)]
    return records


def _are_matrices_of_signs(records: Sequence[Any]) -> bool:
    """Whether single shots hold each qubit's eigenvalue, and not its bit."""
    matrices = [own for own in records if isinstance(own, np.ndarray) and own.ndim == 2]
    if matrices and all(own.dtype.kind == "f" and (own == 1).all() for own in matrices):
        raise ValueError(
            "counts has single shots that are all 1.0, which may be the bit 1 or the eigenvalue "
            "+1. Give bits as whole numbers, with 0 for +1."
        )
    return any(own.dtype.kind in "if" and (own < 0).any() for own in matrices)


def _of_result(key: Any, result: Any) -> Any:
    """The shots in the result of one circuit, with its qubits in the toolkit's own order."""

    def only(parts: Sequence[Any], what: str, remedy: str) -> Any:
        if len(parts) != 1:
            raise ValueError(f"counts[{key!r}] holds {len(parts)} {what}. {remedy}")
        return parts[0]

    if library_of(result) == "cirq" and hasattr(result, "measurements"):
        remedy = "Join its .measurements with np.hstack, in the order of the basis."
        return only(list(result.measurements.values()), "keys of measurement", remedy)
    if library_of(result) == "braket" and getattr(result, "measurements", None) is not None:
        return np.asarray(result.measurements)[:, np.argsort(result.measured_qubits)]
    if is_named(result, "PrimitiveResult"):
        result = only(result, "circuits", "Give each basis its own entry of the result.")
    if is_named(result, "PubResult"):
        result = result.data
    if is_named(result, "DataBin"):
        result = only(list(result.values()), "registers", "Pass one, such as its .data.meas.")
    if is_named(result, "BitArray"):
        only(range(result.size), "sets of parameters", "Pass one of its entries.")
    if not hasattr(result, "get_counts"):
        raise ValueError(f"counts[{key!r}] is a {type(result).__name__} without shots. {FORMS}")
    counts = result.get_counts()
    return only(counts, "circuits", "Pass .get_counts(k).") if isinstance(counts, list) else counts


def _is_list_of_numbers(record: Any) -> bool:
    if not isinstance(record, np.ndarray) or record.ndim != 1:
        return False
    return record.dtype.kind in "iuf" or any(cell is None for cell in record)


def _are_histograms(words: Sequence[str], lists: Sequence[np.ndarray]) -> bool:
    """Whether lists of numbers hold the count of each outcome in turn, and not single shots.

    2ⁿ small numbers could be either. They are counts if three bases or more have equal sums, or if
    as shots they would have the first qubit in |0⟩ in two different bases, as no state has.
    """
    size = 2 ** len(words[0]) if words else 0
    lengths = set(map(len, lists))
    if not lists or max(lengths) > size or (len(lengths) == 1 and size not in lengths):
        return False
    if set(np.concatenate(lists).tolist()) in ({1, -1}, {-1}):
        return False
    if len(lengths) > 1:  # as `np.bincount` leaves them, without their last zeros
        _refuse_lists(size)
    table = np.array(lists, dtype=float)  # (basis, outcome or shot)
    if not np.isin(table, range(size)).all():
        return True
    sums = table.sum(1)
    if len(sums) > 2 and sums.min() == sums.max() > 0:
        return True
    first_bits = defaultdict[str, list[bool]](list)
    for word, numbers in zip(words, table, strict=True):
        first_bits[word[0]] += list(numbers >= size // 2)
    letters = [first_bits[letter] for letter in "XYZ"]
    if sum(len(bits) >= _EVIDENT and np.mean(bits) < 0.03 for bits in letters) < 2:
        _refuse_lists(size)
    return True


def _refuse_lists(size: int) -> NoReturn:
    raise ValueError(
        f"counts has lists of up to {size} numbers, which may be the counts of the {size} "
        "outcomes, or single shots. Give dict(enumerate(row)) for counts, or "
        "collections.Counter(row) for shots."
    )


def _counted(key: Any, shots: np.ndarray, signs: bool) -> Counter[Any]:
    """A matrix has the axes (shot, qubit), and holds bits, or with `signs` eigenvalues."""
    if shots.ndim == 1:
        return Counter(shots.tolist())
    if not np.isin(shots, (1, -1) if signs else (0, 1)).all():
        raise ValueError(
            f"counts[{key!r}] has the shape {shots.shape}, so it must have a bit for each shot and "
            "qubit. For pairs of an outcome and its count, give dict of it."
        )
    characters = np.array(shots < 0 if signs else shots, dtype=np.uint8, order="C") + ord("0")
    return Counter(shot.tobytes().decode() for shot in characters)


def whole_shots(name: str, counts: Sequence[Any]) -> np.ndarray:
    """Whole floats and their text are counts too."""
    try:
        values = np.array(counts, dtype=float).reshape(len(counts))
    except (TypeError, ValueError):
        values = None
    if any(map(is_blank, counts)) if values is None else np.isnan(values).any():
        raise ValueError(
            f"{name} has a count that is blank, null or NaN, which may be lost data. Write 0 if "
            "the outcome did not occur. If its count is unknown, leave that whole basis out."
        )
    if values is None:
        raise ValueError(
            f"{name} must hold one plain number an outcome, got {reprlib.repr(counts)}."
        )
    if not values.sum() < _MOST_SHOTS:
        raise ValueError(
            f"{name} has {values.sum():.3g} shots, and must have fewer than 10⁹. For exact "
            "probabilities, build the density matrix and use pu.math.fidelity."
        )
    if (values < 0).any() or (abs(values - np.rint(values)) > 1e-6).any():
        raise ValueError(
            f"{name} holds probabilities, and an interval needs the number of shots. Multiply each "
            "by the shots of its basis, and round it."
            if abs(values.sum() - 1) < 0.01 and values.min() >= 0
            else f"{name} must hold whole numbers of shots, of at least 0. In place of mitigated "
            "or corrected counts, give the raw ones, with any tests of readout."
        )
    return np.rint(values).astype(np.int64)
