"""The estimators' circuits in closed form, at any degree and any number of rounds.

Each is one routine and its usual measurement, whose outcomes depend on the two states only through
the singular values of √σ √ρ and each state's weight on their vectors.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices.qubit import measure_final_state
from pennylane.measurements import CountsMP, ProbabilityMP, SampleMP
from pennylane.tape import QuantumScript

from pl_uhlmann._tapes import unwrap_single
from pl_uhlmann.access.models import Sampler
from pl_uhlmann.circuits.exponentiation import repeats_at
from pl_uhlmann.circuits.routine import Routine
from pl_uhlmann.closed_forms.clock import drawn_readings
from pl_uhlmann.closed_forms.long_sequences import sampled_phase_estimation_distribution
from pl_uhlmann.closed_forms.reflections import phase_estimation_distribution
from pl_uhlmann.engines.api import compare_routines, reduced
from pl_uhlmann.engines.base import StatePair
from pl_uhlmann.engines.task import Context, Preparation
from pl_uhlmann.measurements.of_states import frequencies, measurements_on
from pl_uhlmann.qsp.accuracy import Accuracy
from pl_uhlmann.templates.amplification import Amplified, PhaseEstimation, TwoReflections
from pl_uhlmann.templates.base import Subcircuit, Template
from pl_uhlmann.templates.overlap import Overlap, Undone, is_all_zero
from pl_uhlmann.templates.real_block import RealBlock
from pl_uhlmann.templates.registers import Labels
from pl_uhlmann.templates.sequence import Exchange
from pl_uhlmann.templates.spectral import SpectralReadings


def lone_routine(tape: QuantumScript) -> Any:
    """The layout of the tape's only operation, if that is a template."""
    lone = len(tape.operations) == 1 and isinstance(tape[0], Template)
    return tape[0].hyperparameters["layout"] if lone else None


def readout_wires(tape: QuantumScript) -> Sequence[Hashable] | None:
    """The estimation wires, if the tape is one phase estimation and reads nothing else."""
    if not isinstance(routine := lone_routine(tape), PhaseEstimation):
        return None
    wires = tape[0].wires[: routine.bits]
    return wires if _reads_only(tape, wires) else None


def _reads_only(tape: QuantumScript, wires: qml.wires.Wires) -> bool:
    """Whether it measures nothing but outcomes of these wires."""
    return all(
        type(m) in (ProbabilityMP, SampleMP, CountsMP)
        and m.obs is None
        and m.wires
        and wires.contains_wires(m.wires)
        for m in tape.measurements
    )


def read_out(
    tape: QuantumScript,
    wires: Sequence[Hashable],
    distribution: np.ndarray,
    rng: np.random.Generator,
) -> Any:
    state = np.sqrt(distribution).reshape((2,) * len(wires))
    return measure_final_state(measurements_on(tape, wires), state, False, rng=rng)


def estimator_result(tape: QuantumScript, context: Context) -> Any | None:
    """The tape's result, if it is such a circuit."""
    if (layout := lone_routine(tape)) is None:
        return None
    if layout.takes_copies:
        return _from_copies(tape, context) if context.formulas else None
    wires = tape[0].wires.labels
    if isinstance(layout, RealBlock) and _asks_for_zeros(tape, layout.flags):
        exchange = tape[0].routine.exchange
        values, populations = _spectrum(exchange, wires, context)
        probability = float(populations @ exchange.response(values).real ** 2)
    elif isinstance(layout, SpectralReadings):
        return _spectral_result(tape, context)
    elif _is_amplified(tape, layout):
        angle = np.arcsin(_amplitude(tape[0].routine.step, wires, context))
        probability = np.sin((2 * layout.rounds + 1) * angle) ** 2
    elif readout := readout_wires(tape):
        amplitude = _amplitude(tape[0].routine.step, wires[len(readout) :], context)
        distribution = phase_estimation_distribution(amplitude, len(readout))
        return read_out(tape, readout, distribution, context.rng)
    else:
        return None
    return unwrap_single(frequencies(probability, tape.shots, context.rng))


def _spectral_result(tape: QuantumScript, context: Context) -> Any | None:
    """Shots of the clocks of the spectral method, if the tape reads nothing else."""
    circuit, wires = tape[0].routine, tape[0].wires
    selection, clocks = circuit.selection, wires.subset(circuit.clock_wires)
    if not tape.shots or tape.shots.has_partitioned_shots or not _reads_only(tape, clocks):
        return None
    start, other = selection.start.preparation, selection.other.preparation
    if len(circuit.offsets) == 1:
        values = np.array([_root_with_pure(start, other, wires.labels, context)])
    else:
        values = _noted(_compared((start, other), selection.system, wires.labels, context), context)
    offsets, places = np.array(circuit.offsets), np.arange(selection.clock.bits)[::-1]
    shots = [
        drawn_readings(selection.clock, values, offsets, context.rng)
        for _ in range(tape.shots.total_shots)
    ]
    bits = (np.array(shots)[..., None] >> places & 1).reshape(len(shots), -1)
    return unwrap_single([m.process_samples(bits, clocks) for m in tape.measurements])


def _noted(pair: StatePair, context: Context) -> np.ndarray:
    """The pair's singular values, with any error from truncation noted."""
    context.note_error(*pair.error)
    return pair.spectrum


@qml.QueuingManager.stop_recording()
def _root_with_pure(state: Routine, pure: Routine, wires: Labels, context: Context) -> float:
    """√F with a pure state of the first wires. An estimator asks again, so the latest is kept."""
    key = *(hash(Subcircuit(own, range(own.size))) for own in (state, pure)), wires[: state.size]
    if key not in (latest := context.caches["overlap"]):
        sites = context.sites_of(wires[: state.size])
        pair = compare_routines((state, pure), pure.size, sites, context)
        latest.clear()
        latest[key] = min(1.0, float(pair.value(Accuracy()))) ** 0.5, pair.error
    root, error = latest[key]
    context.note_error(*error)
    return root


def _from_copies(tape: QuantumScript, context: Context) -> Any | None:
    """Phase estimation with both reflections made from copies."""
    if not (readout := readout_wires(tape)):
        return None
    step = tape[0].routine.step
    if not (isinstance(step.source, Sampler) and isinstance(step.target, Sampler)):
        return None
    source, target = (
        reduced(Preparation.of_routine(access.preparation, access.width), context).density
        for access in (step.source, step.target)
    )
    repeats = repeats_at(step.rate, np.pi)
    distribution = sampled_phase_estimation_distribution(source, target, repeats, len(readout))
    return read_out(tape, readout, distribution, context.rng)


def _is_amplified(tape: QuantumScript, layout: Routine) -> bool:
    return (
        isinstance(layout, Amplified)
        and layout.step.targets_zero
        and _asks_for_zeros(tape, range(layout.step.target.width))
    )


def _asks_for_zeros(tape: QuantumScript, places: range) -> bool:
    """Whether it measures only the probability of 0 on all these wires of its first operation."""
    measured, *others = tape.measurements
    watched = tape[0].wires.subset(places).toset()
    return not others and is_all_zero(measured) and measured.wires.toset() == watched


def _amplitude(step: TwoReflections, wires: Labels, context: Context) -> float:
    """|⟨target|source⟩|, which for an overlap circuit is |Σ s P(s)|."""
    source, target = step.source.preparation, step.target.preparation
    if isinstance(source, Overlap) and step.targets_zero:
        exchange = source.transform.exchange
        values, _ = _spectrum(exchange, wires, context)
        return min(1.0, abs(values @ exchange.response(values)))
    if isinstance(source, Undone) and step.targets_zero:
        return _root_with_pure(source.body, source.target, wires, context)
    return min(1.0, _noted(_compared((source, target), source.size, wires, context), context)[0])


def _compared(
    routines: Sequence[Routine], system: int, wires: Labels, context: Context
) -> StatePair:
    """Two states whose first `system` wires are the system. Both lie on the first of `wires`."""
    sites = context.sites_of(wires[: max(routine.size for routine in routines)])
    return compare_routines(routines, system, sites, context, "spectrum")


@qml.QueuingManager.stop_recording()
def _spectrum(exchange: Exchange, wires: Labels, context: Context) -> tuple[np.ndarray, np.ndarray]:
    """The singular values, and ρ's weight on each.

    An estimator runs dozens of circuits on one pair, in either order, so the latest is kept.
    """
    routines = exchange.rho.preparation, exchange.sigma.preparation
    first, second = (hash(Subcircuit(routine, range(routine.size))) for routine in routines)
    system, latest = exchange.width - exchange.purifying, context.caches["spectrum"]
    place = system, wires[: exchange.width]
    if (first, second, place) not in latest:
        pair = _compared(routines, system, place[1], context)
        latest.clear()
        latest[second, first, place] = pair.spectrum, pair.populations(1), pair.error
        latest[first, second, place] = pair.spectrum, pair.populations(0), pair.error
    values, populations, error = latest[first, second, place]
    context.note_error(*error)
    return values, populations
