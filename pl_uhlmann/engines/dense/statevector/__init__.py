"""State vectors in the user's own framework."""
