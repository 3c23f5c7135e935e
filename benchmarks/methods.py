"""Where backpropagation stops being faster than the adjoint method, in each framework."""

import jax
import pennylane as qml
import torch
from _measure import layers, measure, random_weights

import pl_uhlmann as pu

jax.config.update("jax_enable_x64", True)


def gradient(framework, method, weights):
    @qml.qnode(qml.device("uhlmann.qubit"), diff_method=method)
    def circuit(own):
        layers(own)
        return pu.fidelity(lambda: layers(weights[1]), range(weights.shape[2] - 2), delta=0)

    if framework == "autograd":
        return lambda: qml.grad(circuit)(qml.numpy.array(weights[0]))
    if framework == "torch":
        return lambda: circuit(torch.tensor(weights[0], requires_grad=True)).backward()
    compiled = jax.jit(jax.grad(circuit))
    return lambda: compiled(weights[0]).block_until_ready()


print("A gradient in ms, by backpropagation / by the adjoint method")
for framework in ("autograd", "torch", "jit"):
    for wires in (4, 12, 14, 16, 18):
        runs = [
            measure(gradient(framework, m, random_weights(wires))) for m in ("backprop", "adjoint")
        ]
        print(
            f"  {framework:<9}{wires:>3} wires",
            " /".join(f"{1e3 * r.seconds:8.1f}" for r in runs),
            flush=True,
        )
