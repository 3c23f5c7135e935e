"""pu.math.fidelity on two density matrices, against other libraries.

toqito and dynamiqs are measured if they are installed. The dev extra has dynamiqs; for the other,
run `pip install toqito==1.0.5`.
"""

import importlib
import time
import timeit

import jax
import numpy as np
import pennylane as qml
import qutip
from qiskit.quantum_info import state_fidelity
from scipy.linalg import svdvals

import pl_uhlmann as pu

jax.config.update("jax_enable_x64", True)
CONTESTANTS = {
    "qml.math.fidelity": qml.math.fidelity,
    "pu.math.fidelity": pu.math.fidelity,
    "QuTiP": lambda a, b: qutip.fidelity(qutip.Qobj(a), qutip.Qobj(b)) ** 2,
    "Qiskit": state_fidelity,
}
if importlib.util.find_spec("toqito"):
    from toqito.state_metrics import fidelity

    CONTESTANTS["toqito"] = lambda a, b: fidelity(a, b) ** 2
if importlib.util.find_spec("dynamiqs"):
    import dynamiqs

    dynamiqs.set_precision("double")
    compiled = jax.jit(dynamiqs.fidelity)
    CONTESTANTS["dynamiqs, jitted"] = lambda a, b: float(compiled(a, b))

rng = np.random.default_rng(0)
for size, rank, target in [(4, 4, 0.8), (512, 512, 1.3), (512, 4, 10)]:
    factors = [f / np.linalg.norm(f) for f in rng.normal(size=(2, size, rank, 2)) @ [1, 1j]]
    states = [f @ f.conj().T for f in factors]
    truth = svdvals(factors[0].conj().T @ factors[1]).sum() ** 2
    print(f"dimension {size}, rank {rank}; target: {target}x")
    times = []
    for name, function in CONTESTANTS.items():
        time.sleep(0.5)  # the last contestant's BLAS threads are still spinning
        error, calls = abs(function(*states) - truth), 200 if size < 100 else 1
        runs = timeit.repeat(lambda f=function, s=states: f(*s), number=calls, repeat=5)
        times.append(min(runs) / calls)
        print(
            f"  {name:<20}{1e3 * times[-1]:9.3f} ms {times[0] / times[-1]:6.2f}x  error {error:.0e}"
        )
