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
                f"pu.fidelity was given no delta, so its value, which is that of its circuit or on "
                f"a noisy chain a lower bound, lies up to {self} below the fidelity F. Pass "
                "delta=0 to get F itself from this simulator, where that fits, or "
                f"delta={self} to keep this value without the warning."
            )


DEFAULT_DELTA = _DefaultDelta(0.05)
