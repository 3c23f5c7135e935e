"""A fidelity on a tape, and the circuits that it expands into."""
