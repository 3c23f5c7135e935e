"""IBM's service in this process. The SDK's own backend, Sampler and job run on it, unconnected.

It takes both programs: "sampler" from the runtime that PennyLane's plugin pins, and "executor" from
the current one.
"""

import json

from qiskit.primitives import BackendSamplerV2
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import IBMBackend, RuntimeEncoder, RuntimeJobV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2


def run_sampler(inputs, sampler):
    circuits, shots = [pub.circuit for pub in inputs["pubs"]], inputs["pubs"][0].shots
    result = sampler.run(circuits, shots=shots).result()
    return circuits, shots, json.dumps(result, cls=RuntimeEncoder)


def run_executor(inputs, sampler):
    from ibm_quantum_schemas.executor.version_2_0 import models
    from qiskit_ibm_runtime.quantum_program.params_converters import (
        QUANTUM_PROGRAM_PARAMS_CONVERTERS,
    )

    converter = QUANTUM_PROGRAM_PARAMS_CONVERTERS[inputs["schema_version"]]
    program, _ = converter.decoder(converter.model.model_validate(inputs))
    circuits, tensor = [item.circuit for item in program.items], models.CompressedTensorModel
    data = [
        {name: tensor.from_numpy(bits.to_bool_array("little")) for name, bits in pub.data.items()}
        for pub in sampler.run(circuits, shots=program.shots).result()
    ]
    result = models.QuantumProgramResultModel(
        data=[{"results": own, "metadata": {}} for own in data],
        metadata={"chunk_timing": []},
        passthrough_data=inputs["quantum_program"]["passthrough_data"],
        semantic_role=inputs["quantum_program"]["semantic_role"],
    )
    return circuits, program.shots, result.model_dump_json()


class StandIn:
    """Plays the service and its client. `faults` gives a job's state from its number, from 1.

    That is "Queued" or "Cancelled", "unreachable", "interrupted" for a Ctrl-C while waiting,
    "empty" for a finished job without a result, or the reason for a failure. A dict is the state.
    `jobs` has the circuits, the shots and the result of each, and `events` what was asked in turn.
    """

    is_local = False

    def __init__(self):
        self.faults, self.jobs, self.events, self.noise = {}.get, [], [], None

    def backend(self):
        model = FakeManilaV2()
        backend = IBMBackend(model.configuration(), self, self)
        backend._properties = model.properties()
        return backend

    def _run(self, program_id, inputs, **_):
        self.program = program_id
        run = {"sampler": run_sampler, "executor": run_executor}[program_id]
        simulator = AerSimulator(noise_model=self.noise)
        options = {"seed_simulator": 2**20 * len(self.jobs)}  # far apart, so no two jobs share one
        self.jobs.append(run(inputs, BackendSamplerV2(backend=simulator, options=options)))
        self.events.append("send")
        return self.job(str(len(self.jobs)))

    def job(self, job_id):
        return RuntimeJobV2(None, self, job_id, self.program, self)

    def job_get(self, job_id):
        self.events.append("ask")
        if (fault := self.faults(int(job_id))) in ("unreachable", "interrupted"):
            raise ConnectionError if fault == "unreachable" else KeyboardInterrupt
        if fault in (None, "empty"):
            return {"state": {"status": "Completed"}}
        if fault in ("Queued", "Cancelled"):
            return {"state": {"status": fault}}
        return {
            "state": fault if isinstance(fault, dict) else {"status": "Failed", "reason": fault}
        }

    def job_results(self, job_id):
        return "" if self.faults(int(job_id)) == "empty" else self.jobs[int(job_id) - 1][2]

    def job_cancel(self, job_id):
        self.events.append("cancel")


def read_qubits(circuit):
    """The physical qubit that each classical bit is read from."""
    measured = {
        circuit.find_bit(step.clbits[0]).index: circuit.find_bit(step.qubits[0]).index
        for step in circuit.data
        if step.name == "measure"
    }
    return tuple(measured[bit] for bit in sorted(measured))
