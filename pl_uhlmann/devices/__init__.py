"""The simulators `uhlmann.qubit` and `uhlmann.mixed`, which `qml.device` finds by name."""
