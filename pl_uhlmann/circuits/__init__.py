"""Circuits as plain data on wires 0, 1, 2, …, which can be counted without being built."""
