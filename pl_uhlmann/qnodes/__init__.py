"""`fidelity` itself, and what it does to the QNode that calls it."""
