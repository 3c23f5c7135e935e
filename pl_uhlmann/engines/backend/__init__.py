"""State vectors on another PennyLane device, by default Lightning."""
