"""Sending many circuits to IBM as one job, on one layout. The plugin sends a job for each."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any

from pennylane.tape import QuantumScript

from pl_uhlmann._internals.operators import is_own

_ESTIMATORS_OWN = ("resilience_level", "resilience", "default_precision", "seed_estimator")


def ibm_members(kind: Any, fixed_layout: bool) -> tuple[Callable[..., Any], dict[str, Any]]:
    """As `service_members`, for the plugin's class `kind`.

    With `fixed_layout`, every circuit starts on the physical qubits that the first one got.
    """
    chosen: dict[str, Any] = {}
    fetched: dict[int, Any] = {}

    def compiled(self: Any, tape: QuantumScript) -> Any:
        plugin = import_module("pennylane_qiskit.qiskit_device")
        circuit = plugin.circuit_to_qiskit(tape, self.num_wires, diagonalize=True, measure=True)
        given = self._transpile_args
        if fixed_layout:
            self._transpile_args = {"seed_transpiler": 0, **given}
            # Routing moves the qubits. A circuit that only tests the readout goes where they end.
            place = (
                "end"
                if all(op.name in ("PauliX", "Barrier") for op in tape.operations)
                else "start"
            )
            if place in chosen:
                self._transpile_args["initial_layout"] = chosen[place]
        try:
            (result,) = self.compile_circuits([circuit])
        finally:
            self._transpile_args = given
        if fixed_layout and not chosen and result.layout is not None:
            chosen["start"] = result.layout.initial_index_layout(filter_ancillas=True)
            chosen["end"] = result.layout.final_index_layout()
        return result

    def job(self: Any, tapes: Sequence[QuantumScript], config: Any) -> Sequence[Any]:
        if own := list(filter(is_own, tapes)):
            circuits = [compiled(self, tape) for tape in own]
            results = _sampled(self, circuits, own[0].shots.total_shots)
            for tape, counts in zip(own, results, strict=True):
                fetched[id(tape)] = _on_wires(
                    counts, self.wires.indices(tape.measurements[0].wires)
                )
        return kind.execute(self, tapes, config)  # which keeps the tracker

    def sample(self: Any, tape: QuantumScript, session: Any) -> Any:
        if id(tape) in fetched:
            return (fetched.pop(id(tape)),)
        return kind._execute_sampler(self, tape, session)

    return job, {"_execute_sampler": sample}


def _sampled(device: Any, circuits: list[Any], shots: int) -> list[dict[str, int]]:
    """The counts of each circuit, or none if the job fails."""
    runtime = import_module("qiskit_ibm_runtime")
    if device._kwargs.get("resilience_level") or device._kwargs.get("resilience"):
        warnings.warn(
            "The device's resilience options are those of IBM's Estimator. A fidelity comes from "
            "counts, so they do not apply to it. Use pu.learn_transform with calibrate=True.",
            stacklevel=2,
        )
    sampler = runtime.SamplerV2(mode=device._session or device.backend)
    sampler.options.update(**{k: v for k, v in device._kwargs.items() if k not in _ESTIMATORS_OWN})
    try:
        results = sampler.run(circuits, shots=shots).result()
    except runtime.RuntimeJobFailureError:
        return [{} for _ in circuits]
    return [result.join_data().get_counts() for result in results]


def _on_wires(counts: Mapping[str, int], places: Sequence[int]) -> dict[str, int]:
    """Qiskit writes its qubit 0 last."""
    result: Counter[str] = Counter()
    for bits, count in counts.items():
        result["".join(bits[-1 - place] for place in places)] += count
    return dict(result)
