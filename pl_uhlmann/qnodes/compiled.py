"""The overlap circuit for Catalyst, with its reflections in a loop: any degree compiles alike."""

from collections.abc import Iterable, Sequence
from typing import Any

import pennylane as qml

from pl_uhlmann.circuits.layers import swaps
from pl_uhlmann.circuits.portable import portable_gates
from pl_uhlmann.circuits.routine import Block, Step
from pl_uhlmann.measurements.overlap_circuit import OverlapCircuit
from pl_uhlmann.templates.overlap import Overlap


def queue_looped(circuit: OverlapCircuit) -> None:
    overlap, wires = circuit
    assert isinstance(overlap, Overlap)
    if overlap.takes_copies:
        raise ValueError(
            "target is given as copies, whose resets qml.qjit would have to sample. Use "
            'qml.device("uhlmann.mixed") with jax.jit.'
        )
    transform = overlap.transform
    exchange, inner = transform.exchange, wires[overlap.system :]
    pairs = qml.math.asarray(exchange.phases.times.reshape(-1, 2), like="jax")

    def gates(steps: Iterable[Step], labels: Sequence[Any]) -> list[Any]:
        return portable_gates(Block(len(labels), tuple(steps)), labels)

    @qml.for_loop(0, len(pairs), 1)
    def reflect(k: Any) -> None:
        for gate in gates(exchange.turns([pairs[k, 0], pairs[k, 1]]), inner):
            qml.apply(gate)

    # Routines remember their gates, and any made inside the loop could not be used after it.
    prepare, _, undo = overlap.steps
    ending = [*swaps(exchange.registers[0], exchange.registers[2]), *transform.ending]
    before = gates([prepare], wires) + gates([exchange.sigma.preparation(transform.work)], inner)
    after = gates(ending, inner) + gates([undo], wires)
    for gate in before:
        qml.apply(gate)
    if len(pairs):
        reflect()
    for gate in after:
        qml.apply(gate)
