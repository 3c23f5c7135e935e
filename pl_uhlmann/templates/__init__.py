"""PennyLane operations, each beside the routine that states its circuit."""
