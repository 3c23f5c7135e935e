"""Exact quantities of many states at once: kernels and Fisher information. Nothing is sampled."""
