"""Matrix product states (MPS) of pure states, in NumPy."""
