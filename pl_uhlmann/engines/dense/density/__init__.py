"""Density matrices in the user's own framework."""
