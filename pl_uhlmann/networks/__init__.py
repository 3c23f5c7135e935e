"""Tensors on labelled wires, and networks of gates: fused, ordered and contracted. Arrays only."""
