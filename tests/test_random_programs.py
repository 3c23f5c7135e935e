"""Random programs against the reference simulator. `make fuzz` runs thousands, on other seeds."""

import os
from contextlib import contextmanager

import pytest
from random_programs import ChainProgram, Program

from pl_uhlmann.engines import select
from pl_uhlmann.engines.dense import network
from pl_uhlmann.engines.purified_mps.search import BoundSearch

FIRST = int(os.environ.get("FUZZ_FIRST", 0))
COUNT = int(os.environ.get("FUZZ_COUNT", 60))
FOUND = {91001935}  # a batch under autograd on default.qubit, whose circuit has 12 wires


@contextmanager
def skipping_the_stated_limit():
    try:
        yield
    except Exception as error:
        # By its text, since under jit it is inside an error of JAX's.
        if "numbers at one bond" in str(error) or "Neither has a low rank" in str(error):
            pytest.skip(f"past a stated limit of noisy MPS: {error}")
        raise


@pytest.mark.parametrize("seed", sorted({*range(FIRST, FIRST + COUNT), *FOUND}))
def test_a_random_program(seed, monkeypatch, request):
    program = Program(seed)
    try:
        with skipping_the_stated_limit():
            program.check()
            if program.framework in ("autograd", "torch") and "uhlmann" in program.device.name:
                # A small one may have been replayed. It must also run on an engine, with the
                # network in NumPy and then in the framework's own operations.
                request.getfixturevalue("without_replay")
                Program(seed).check()
                monkeypatch.setattr(network, "suits_numpy", lambda _: False)
                Program(seed).check()
    except Exception as error:
        if program.fails_without_us(error):
            pytest.skip(f"PennyLane fails this by itself: {error}")
        raise


# In the last, the two states' gradients nearly cancel, and what is left of them is 50% off.
@pytest.mark.parametrize("seed", [*range(FIRST, FIRST + COUNT // 10), 82000258])
@pytest.mark.parametrize("delta", [0, 0.05])
def test_a_random_noisy_chain(seed, delta, monkeypatch):
    if delta or seed % 3:  # or its five wires would be a block of their own, and a matrix
        monkeypatch.setattr(select, "select_blocks", lambda _: [])
    if delta:  # a chain that is short enough for the reference always has an exact route
        monkeypatch.setattr(BoundSearch, "_try_exact", lambda _: False)
    with skipping_the_stated_limit():
        ChainProgram(seed).check(delta)
