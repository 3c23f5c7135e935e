"""The default `delta` of `fidelity`, and the one warning about it on our simulators."""

from pl_uhlmann._warnings import warn


class _DefaultDelta(float):
    """Equal to 0.05, but told apart from a 0.05 that the user typed."""

    explained = False

    def explain(self) -> None:
        """Warns once a process. Python's own filter would repeat it, as PennyLane resets that."""
        if not self.explained:
            self.explained = True
            warn(
                f"pu.fidelity was given no delta, so it returns the value of its circuit, which "
                f"lies up to {self} below the fidelity F. Pass delta=0 to get F itself from this "
                f"simulator, or delta={self} to keep the circuit's value without this warning."
            )


DEFAULT_DELTA = _DefaultDelta(0.05)
