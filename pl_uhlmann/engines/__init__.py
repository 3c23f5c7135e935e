"""The simulators. Each folder is one engine: `base` says what it does, and `select` picks one."""
