"""Everything that leans on a part of PennyLane that is private, undocumented or about to change.

Start here when moving to another release. tests/_internals checks each assumption.

workflow: The call stack, to find the QNode, its transforms and any snapshots, and those transforms'
    names. The stack of open queues, and watching them. A wrapper reading the name of what it wraps.
    A noise model matching a measurement by comparing classes. Autograph skipping a marked function.
tools: The call stack again, to find which of PennyLane's tools is looking at a circuit.
operators: The dispatch tables for rebinding, `qml.estimator` and `apply_operation`, and capture's
    primitives. `default.mixed` admitting a channel by its name, and Braket a measurement. Gradient
    transforms refusing the entropy's class, which `FidelityMP` extends. A tape's cached wires.
devices: A simulator's generator and debugger. The adjoint method taking a one-column observable.
lightning: What Lightning reads and measures under MPI, and how its GPU loads a slice.
views: A device with a transform in front.
tensor: The limits on truncation that the two tensor devices hold.

What leans on the private parts of the Braket and Qiskit plugins is in `pl_uhlmann.services`.
"""
