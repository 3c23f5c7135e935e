"""Counts from the state tomography of Qiskit Experiments."""

from collections import Counter, defaultdict
from typing import Any

from pl_uhlmann.readers.classes import is_named


def is_experiment_data(value: Any) -> bool:
    return is_named(value, "ExperimentData")


def experiment_rows(data: Any) -> tuple[list[tuple[Any, dict[Any, Any]]], tuple[int, ...]]:
    """Counts by basis in Qiskit's order, and which of the circuit's qubits were measured.

    A `MitigatedStateTomography` is a batch of two experiments, the first of which tests readout.
    """
    parts = getattr(data.experiment, "component_experiment", lambda: [data.experiment])()
    for basis in (getattr(part, "_meas_circ_basis", None) for part in parts):
        if basis is not None and type(basis).__name__ != "PauliMeasurementBasis":
            raise ValueError(f"counts was measured in {basis.name}. Only Pauli bases are read.")
    if len(parts) == 1 and _has_mitigator(parts[0]):
        raise ValueError(
            "counts has a PauliMeasurementBasis with a mitigator, which does not say how many "
            "shots it rests on, so no interval can allow for it. Run a MitigatedStateTomography. "
            "To count errors of readout as part of the state, use a basis without the mitigator."
        )
    if len(states := [m for m in _leaves(data.metadata) if "m_qubits" in m]) > 1:
        raise ValueError("counts holds several tomographies. Pass one of its .child_data().")
    if data.job_status().name not in ("DONE", "ERROR", "CANCELLED"):
        raise ValueError("counts has jobs that are still running. Call its block_for_results().")
    wires = tuple(m["physical_qubits"].index(qubit) for m in states for qubit in m["m_qubits"])
    rows: dict[str, Counter[str]] = defaultdict(Counter)
    for datum in data.data():
        about = datum["metadata"]
        while len(about.get("composite_metadata", ())) == 1:
            (about,) = about["composite_metadata"]
        known = "m_idx" in about or ("state_label" in about and wires)
        if not known or "p_idx" in about or about.get("cond_clbits"):
            raise ValueError(
                f"counts is from a {data.experiment_type}, and must be from a StateTomography or a "
                "MitigatedStateTomography of one state, with no conditional_circuit_clbits."
            )
        if max(about.get("m_idx", [0])) > 2:
            raise ValueError(
                "counts has over three settings for a qubit. Only Pauli bases are read."
            )
        if "m_idx" in about:
            places, key = about["clbits"][::-1], "".join("ZXY"[k] for k in about["m_idx"][::-1])
        else:  # a test of readout, which is on all the circuit's qubits
            places, key = wires[::-1], "".join(about["state_label"][-1 - k] for k in wires[::-1])
        for outcome, shots in datum["counts"].items():
            number = int(outcome, 16) if "x" in outcome else int(outcome.replace(" ", ""), 2)
            rows[key]["".join(str(number >> place & 1) for place in places)] += shots
    return list(rows.items()), wires


def _has_mitigator(experiment: Any) -> bool:
    options = getattr(getattr(experiment, "analysis", None), "options", {})
    bases = getattr(experiment, "_meas_circ_basis", None), options.get("measurement_basis")
    return any(getattr(basis, "_mitigator", None) is not None for basis in bases)


def _leaves(metadata: dict[str, Any]) -> list[dict[str, Any]]:
    parts = metadata.get("component_metadata", ())
    return [leaf for part in parts for leaf in _leaves(part)] or [metadata]
