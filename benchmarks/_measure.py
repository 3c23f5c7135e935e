"""Timing and memory, shared by the benchmarks."""

import threading
import time
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
import psutil


class Run(NamedTuple):
    seconds: float
    megabytes: float
    value: Any

    def __str__(self):
        return f"{self.seconds:9.4f} s {self.megabytes:7.0f} MB peak"


def measure(function, repeats=3):
    """The best time of several calls, and the process's peak resident memory during them."""
    process, done = psutil.Process(), threading.Event()
    peak = process.memory_info().rss

    def watch():
        nonlocal peak
        while not done.wait(0.01):
            peak = max(peak, process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    times = []
    try:
        for _ in range(repeats):
            start = time.perf_counter()
            value = function()
            times.append(time.perf_counter() - start)
    finally:
        done.set()
        watcher.join()
    return Run(min(times), max(peak, process.memory_info().rss) / 1e6, value)


def report(name, run, note=""):
    print(f"  {name:<44}{run}  {note}", flush=True)


def layers(weights):
    qml.StronglyEntanglingLayers(weights, range(weights.shape[-2]))


def random_weights(wires, depth=2):
    """The weights of two states."""
    return np.random.default_rng(wires).uniform(0, 2 * np.pi, (2, depth, wires, 3))


def random_ket(rng, wires):
    ket = rng.normal(size=(2**wires, 2)) @ [1, 1j]
    return ket / np.linalg.norm(ket)


def registers(n_a, n_b):
    return range(n_a), range(n_a, n_a + n_b)
