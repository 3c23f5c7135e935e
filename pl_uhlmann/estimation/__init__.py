"""What is learned from shots: the fidelity, the Uhlmann unitary, a degree, and their costs."""
