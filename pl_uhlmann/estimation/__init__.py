"""Estimators of the fidelity, kernel matrices, and what they cost."""
