"""Running the circuits of a public function on the device that the user gave it."""

import contextlib
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import pennylane as qml
from pennylane.measurements import CountsMP
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann._internals.devices import has_noise_model, truncation_of
from pl_uhlmann._internals.lightning import GPU
from pl_uhlmann._internals.operators import OwnCounts, is_own
from pl_uhlmann.circuits.portable import portable_gates
from pl_uhlmann.circuits.routine import Routine
from pl_uhlmann.circuits.uncached import uncached
from pl_uhlmann.services.checkpoint import ShotLog
from pl_uhlmann.services.clifford import for_clifford
from pl_uhlmann.services.fingerprints import agree, device_name, machine_fingerprint
from pl_uhlmann.services.gathering import Gathering, Part, thinned
from pl_uhlmann.services.plugins import (
    fence,
    is_service,
    seeded_options,
    service_queue,
    shot_limits,
)
from pl_uhlmann.services.queues import Immediate, Returned
from pl_uhlmann.services.rules import for_service, takes_counts
from pl_uhlmann.services.seeding import Reseeded, named_device, seeded, warn_unseeded
from pl_uhlmann.services.simulators import costs_of, resets_in_place
from pl_uhlmann.templates.base import Subcircuit
from pl_uhlmann.templates.overlap import DiagonalExpectation, all_zero, is_all_zero
from pl_uhlmann.templates.registers import Labels
from pl_uhlmann.typing import DeviceLike

SIMULATORS = "default.", "lightning.", "uhlmann."
AER = "qiskit.aer"
_PROBABILITIES_UP_TO = 12  # wires
_BETWEEN_TICKS = 100  # quick circuits on a simulator, for one move of the progress bar
_FOR_FRAMES = 2**41  # the first purpose of a generator that twirls
_QUICK = 2**24  # entries of a state times gates, or bits of samples


class Request(NamedTuple):
    """Shots of one circuit. `about` tells a checkpoint which circuit of the run this is.

    With `zeros_only`, a device may lump all outcomes but that of all zeros together as "other".
    With `outcomes`, those measurements in mid-circuit are counted, and not the `wires` at the end.
    """

    operations: Sequence[Operator]
    wires: Labels
    shots: int
    about: Mapping[str, Any]
    zeros_only: bool = False
    outcomes: Sequence[Any] = ()


class Executor:
    """Runs circuits on the `device` argument of a public function, and logs every shot."""

    def __init__(self, device: DeviceLike, log: ShotLog, keeps_gates: bool = False) -> None:
        """With `keeps_gates`, Aer by name merges none, and so can see that they are Clifford."""
        if device_name(device) is None:
            raise ValueError('device is None. Give a device or its name, as "lightning.qubit".')
        self._given, self.log, self._warned = cast(Any, device), log, False
        self._made: Any = None
        self._aer_options = {"optimization_level": 0} if keeps_gates else {}
        self._checked = False
        self._view: tuple[Any, Any] = None, None
        if self.name == "default.tensor":
            raise ValueError(
                "device is default.tensor, which takes no shots. Pass "
                'qml.device("uhlmann.qubit", backend="mps").'
            )

    @property
    def name(self) -> str:
        return self._given if isinstance(self._given, str) else self._given.name

    @property
    def wires(self) -> Sequence[Hashable] | None:
        return None if isinstance(self._given, str) else self._given.wires

    @property
    def least_shots(self) -> int:
        """A circuit with fewer shots is padded to these, and paid for as such."""
        return shot_limits(self._given).least

    @property
    def holds_mps(self) -> bool:
        return truncation_of(self._given) is not None

    @property
    def can_reset(self) -> bool:
        """Whether it measures and resets a wire in mid-circuit without taking another for that."""
        return resets_in_place(self._given)

    def applying(self, routine: Routine, wires: Labels) -> list[Operator]:
        """One operation, for which our devices have formulas, unless a noise model must see gates.

        A checkpoint that began with whole operations keeps to them.
        """
        noisy = not isinstance(self._given, str) and has_noise_model(self._given)
        if noisy and self.log.adopts("plain gates"):
            return portable_gates(routine, wires)
        return [Subcircuit(routine, wires)]

    def require_room(self, wires: int, what: str) -> None:
        """Refuses a circuit that is too wide for a simulator that we know."""
        if (costs := costs_of(self._device(qml.wires.Wires(range(wires))))) is not None:
            require_memory(
                COMPLEX_BYTES * costs.entries_held(wires),
                f"{what}, on {wires} wires of {self.name},",
                "Raise delta, or leave device out: uhlmann.qubit draws from that circuit's law.",
            )

    def fence(self, wires: Sequence[Hashable], needed: bool) -> list[Any]:
        return fence(self._device(qml.wires.Wires(wires)), wires, needed)

    def _gates(self, operations: Sequence[Operator]) -> Sequence[Operator]:
        return uncached(operations) if self.name == GPU else operations

    def _device(self, wires: qml.wires.Wires) -> Any:
        if not isinstance(self._given, str):
            return self._given
        if self._given == AER:  # which takes our seed only as an option
            options = {"seed_simulator": int(self.log.rng.integers(2**31)), **self._aer_options}
            try:
                return named_device("device", AER, wires, **options)
            except ValueError:  # too wide for a vector, which leaves only Clifford circuits
                return named_device("device", AER, wires, method="stabilizer", **options)
        fixed = not self._given.startswith(SIMULATORS)
        if self._made is None or (fixed and self._made.wires != wires):
            self._made = named_device("device", self._given, wires if fixed else None)
        return self._made

    @qml.QueuingManager.stop_recording()
    def probability_of_zeros(self, operations: Sequence[Operator], wires: Labels) -> float:
        """Without shots, so on a simulator only."""
        tape = QuantumScript(self._gates(operations), [qml.expval(all_zero(wires))], None, [])
        return float(qml.execute([tape], self._device(tape.wires), diff_method=None)[0])

    def _require_same_machine(self, device: Any, first: Request) -> None:
        """Once a run."""
        if self.log.path is None or self._checked:
            return
        self._checked = True
        now = machine_fingerprint(device, _tape(first, 1, takes_counts(device)))
        if not agree(self.log.notes.setdefault("machine", now), now):
            self.log.refuse("on a device with other noise, another layout or other options")

    @qml.QueuingManager.stop_recording()
    def counts(self, requests: Sequence[Request], twirled: bool = False) -> list[Counter[str]]:
        """A round of circuits, each with exactly its shots. What the log holds is not run again.

        If they are `twirled`, so are the gates that IBM's compiler adds.
        """
        used = [
            qml.wires.Wires(w)
            for r in requests
            for w in (*(o.wires for o in r.operations), r.wires)
        ]
        device, log = self._device(qml.wires.Wires.all_wires(used)), self.log
        if self._view[0] is not device:
            self._view = device, for_service(device)
        requests = [r._replace(operations=self._gates(r.operations)) for r in requests]
        counted = takes_counts(device)
        self._require_same_machine(device, requests[0])
        abouts = [{**request.about, "wires": request.wires} for request in requests]
        numbers, found = zip(*map(log.replay, abouts), strict=True)
        by_number = dict(zip(numbers, requests, strict=True))
        wanted = {number: request.shots for number, request in by_number.items()}
        view, limits = self._view[1], shot_limits(device)
        frames = log.spare_generator(_FOR_FRAMES + numbers[0]) if twirled else None
        queue = service_queue(view, log.notes, frames) if counted else None

        def tape_of(number: int, shots: int) -> QuantumScript:
            tape = _tape(by_number[number], shots, counted)
            return tape if queue is None else _preprocessed(tape, view)

        def simulate(tapes: Sequence[QuantumScript]) -> list[Mapping[str, int]]:
            results = qml.execute(tapes, for_clifford(device), diff_method=None)
            # What runs next depends on these, and every MPI process must run the same.
            results = results if log.world is None else log.world.bcast(results)
            return list(map(_as_counts, tapes, results))

        if not is_service(device):
            singly = log.path is not None or _is_slow(device, requests[0])
            limits = limits._replace(circuits=1 if singly else _BETWEEN_TICKS)
        counts = dict(zip(numbers, found, strict=True))
        described = dict(zip(numbers, abouts, strict=True))
        runner = queue or Immediate(simulate)
        if (options := seeded_options(device)) is not None:
            runner = Reseeded(runner, options, log.spent)  # every earlier task gave a shot or more
        gathering = _Logged(log, described, runner, limits, tape_of, wanted, counts)
        with contextlib.ExitStack() as stack:
            if log.seed is not None and self._given != AER:
                # A round that is taken up again must not repeat the draws of its first part.
                replayed = sum(own.total() for own in found)
                reached = stack.enter_context(seeded(device, log.rng, replayed))
                if not reached and not self._warned:
                    self._warned = True
                    warn_unseeded(device)
            gathering.run(log.unfinished_tasks())
        return [
            own if own.total() == shots else thinned(own, shots, log.spare_generator(number))
            for own, shots, number in zip(found, wanted.values(), numbers, strict=True)
        ]


class _Logged(Gathering):
    """Writes each task and its counts to the log. Its circuits go by their numbers in the run."""

    def __init__(self, log: ShotLog, abouts: Mapping[int, dict[str, Any]], *gathering: Any) -> None:
        super().__init__(*gathering)
        self._log, self._abouts, self.resumable = log, abouts, log.path is not None

    def before_sending(self) -> None:
        self._log.require_writable()

    def after_sending(self, task: str, parts: Sequence[Part]) -> None:
        self._log.sent(task, [(number, self._abouts[number], shots) for number, shots in parts])

    def after_cancelling(self, task: str) -> None:
        self._log.cancelled(task)

    def was_cancelled_by_us(self, task: str | None) -> bool:
        return self._log.was_cancelled(task)

    def after_ending(
        self, task: str | None, parts: Sequence[Part], found: Sequence[Returned]
    ) -> None:
        pairs = zip(parts, found, strict=True)
        self._log.ended(task, [(k, self._abouts[k], own.counts) for (k, _), own in pairs])


def _preprocessed(tape: QuantumScript, device: Any) -> QuantumScript:
    tapes, _ = device.preprocess()[0]([tape])
    if len(tapes) != 1 or not is_own(tapes[0]):
        raise ValueError(
            "device has a transform that splits a circuit or changes its measurement, and this "
            "needs the plain counts. Pass the device without it."
        )
    return tapes[0]


def _is_slow(device: Any, request: Request) -> bool:
    """Whether a simulator's circuits are worth running one by one, for the progress bar's sake."""
    entries = (4 if "mixed" in device.name else 2) ** len(request.wires)
    return max(entries * len(request.operations), request.shots * len(request.wires)) > _QUICK


def _tape(request: Request, shots: int, service: bool) -> QuantumScript:
    if request.outcomes:
        measured = qml.counts(list(request.outcomes))
    elif service:
        measured = OwnCounts(wires=request.wires)
    elif request.zeros_only:  # for which our own devices have formulas
        measured = DiagonalExpectation(all_zero(request.wires))
    else:
        few = len(request.wires) <= _PROBABILITIES_UP_TO
        measured = qml.probs(request.wires) if few else qml.counts(wires=request.wires)
    return QuantumScript(request.operations, [measured], shots, [])


def _as_counts(tape: QuantumScript, result: Any) -> Mapping[str, int]:
    (measured,), shots = tape.measurements, tape.shots.total_shots
    if isinstance(measured, CountsMP):
        return result
    if is_all_zero(measured):
        hits = min(shots, max(0, round(shots * float(result))))
        return +Counter({"0" * len(measured.wires): hits, "other": shots - hits})
    # Rounding the running sum keeps the total, even for the shares of an extrapolation.
    shares = np.cumsum(np.maximum(np.asarray(result, dtype=float), 0))
    counts = np.diff(np.rint(shots * shares / shares[-1]), prepend=0)
    return {f"{k:0{len(measured.wires)}b}": int(counts[k]) for k in np.flatnonzero(counts)}
