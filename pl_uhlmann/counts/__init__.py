"""The fidelity of a measured state with a known one, from counts.

fidelity, measuring: The two public functions. `plans` chooses the bases and their order.
reading, forms: Counts as people keep them, read into `rows` of Pauli bases or into effects.
effects: The one form from which `inference` estimates F, and which `consistency` checks. `paulis`
    holds its effects as products of letters, and `matrices` holds any others.
stabilizers, sampled: A stabilizer state of any width, and F from a sample of its stabilizers.
"""
