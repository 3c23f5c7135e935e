"""The Uhlmann unitary and the fidelity from circuits that use each state once."""
