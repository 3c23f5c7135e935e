"""Keeping the Braket plugin going when a task, or one entry of a program set, fails."""

from collections.abc import Callable, Sequence
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from pl_uhlmann._internals.operators import is_own


class _TaskFailedError(Exception):
    pass


class _Watched:
    """A service, a task or a batch of tasks. Braket's SDK gives None for a task that failed."""

    def __init__(self, inner: Any) -> None:
        self._inner = inner

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def run(self, *args: Any, **options: Any) -> "_Watched":
        return _Watched(self._inner.run(*args, **options))

    def run_batch(self, *args: Any, **options: Any) -> "_Watched":
        return _Watched(self._inner.run_batch(*args, **options))

    def result(self) -> Any:
        if (result := self._inner.result()) is None:
            raise _TaskFailedError
        return result

    def results(self, **_: Any) -> Any:
        """The plugin would have one failure throw away the whole batch."""
        return self._inner.results(fail_unsuccessful=False, max_retries=0)


def braket_members(kind: Any, device: Any) -> tuple[Callable[..., Any], dict[str, Any]]:
    """As `service_members`, for the plugin's class `kind`."""

    def nothing(tape: QuantumScript) -> dict[str, int]:
        if not is_own(tape):
            raise qml.exceptions.DeviceError(
                f"A task failed on {device._device.name}. Run it again."
            )
        return {}

    def job(self: Any, tapes: Sequence[QuantumScript], config: Any) -> Sequence[Any]:
        try:
            return kind.execute(self, tuple(tapes), config)
        except _TaskFailedError:
            return list(map(nothing, tapes))

    def read_task(self: Any, result: Any, tape: QuantumScript) -> Any:
        return nothing(tape) if result is None else kind._braket_to_pl_result(self, result, tape)

    def read_set(self: Any, results: Any, tapes: Sequence[QuantumScript]) -> list[Any]:
        return [
            kind._braket_program_set_to_pl_result(self, [entry], [tape])[0]
            if len(getattr(entry[0], "measurements", ()))
            else nothing(tape)
            for entry, tape in zip(results, tapes, strict=True)
        ]

    def apply(self: Any, *args: Any, apply_identities: bool = True, **options: Any) -> Any:
        """The plugin pads idle wires with the gate `i`, which not every QPU lists."""
        circuit = kind.apply(self, *args, apply_identities=False, **options)
        for qubit in sorted(set(range(len(self.wires))) - set(map(int, circuit.qubits))):
            circuit = circuit.rz(qubit, 0) if apply_identities else circuit
        return circuit

    members: dict[str, Any] = {
        "_device": property(lambda self: _Watched(vars(self)["_device"])),
        "_braket_to_pl_result": read_task,
        "_braket_program_set_to_pl_result": read_set,
    }
    actions = device._device.properties.action
    if "i" not in actions["braket.ir.openqasm.program"].supportedOperations:
        members["apply"] = apply
    if "braket.ir.openqasm.program_set" in actions:  # they fail on a circuit with no free parameter
        members["_parametrize_differentiable"] = property(lambda _: False)
    return job, members
