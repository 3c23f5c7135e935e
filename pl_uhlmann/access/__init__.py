"""How a circuit learns about a state. Each model's job is to make a phased reflection."""
