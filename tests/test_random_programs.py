"""Random programs against the reference simulator. `make fuzz` runs thousands, on other seeds."""

import os

import pytest
from random_programs import ChainProgram, Program

from pl_uhlmann.engines.purified_mps.search import BoundSearch

FIRST = int(os.environ.get("FUZZ_FIRST", 0))
COUNT = int(os.environ.get("FUZZ_COUNT", 130))


@pytest.mark.parametrize("seed", range(FIRST, FIRST + COUNT))
def test_a_random_program(seed):
    program = Program(seed)
    try:
        program.check()
    except Exception as error:
        if "numbers at one bond" in str(error):  # under jit, inside an error of JAX's
            pytest.skip(f"past the stated limit of a noisy MPS's gradient: {error}")
        if program.fails_without_us(error):
            pytest.skip(f"PennyLane fails this by itself: {error}")
        raise


@pytest.mark.parametrize("seed", range(FIRST, FIRST + COUNT // 10))
@pytest.mark.parametrize("delta", [0, 0.05])
def test_a_random_noisy_chain(seed, delta, monkeypatch):
    if delta:  # a chain that is short enough for the reference always has an exact route
        monkeypatch.setattr(BoundSearch, "_try_exact", lambda _: False)
    ChainProgram(seed).check(delta)
