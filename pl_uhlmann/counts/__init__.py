"""The fidelity of a measured state with a known one, from counts in Pauli bases."""
