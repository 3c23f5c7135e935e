"""The fidelity as something that a QNode returns, and the circuits that measure it."""
