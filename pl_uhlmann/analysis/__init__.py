"""Computed with no shots: kernels, bounds on chains, channel fidelities, Fisher matrices."""
