"""Running shots on any device: its rules, its queue, and the log of the shots that were paid for.

These modules lean on private parts of the Braket and Qiskit plugins:

plugins: The plugins' limits on shots, their barriers, options and noise models.
queues, braket, ibm, ibm_compiler: How each plugin builds, compiles and sends a task.
simulators: Which channels a device takes, and whether it holds its state.
"""
