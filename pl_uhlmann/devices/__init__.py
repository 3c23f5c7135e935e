"""Our two simulators, and the executor and checkpoint that run shots on any device."""
