"""Threads are limited around our own small work, and the user's setting comes back."""

import numpy as np
import pennylane as qml
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pl_uhlmann as pu
from pl_uhlmann import _threads
from pl_uhlmann.analysis import channels


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    _threads._pools.cache_clear()  # other tests have loaded further libraries since
    with threadpool_limits(2, "blas"):
        if 2 not in threads():
            pytest.skip("This build of BLAS has no threads.")
        yield


def test_the_search_runs_on_one_thread(monkeypatch):
    before, seen, search = threads(), [], channels.minimize
    monkeypatch.setattr(
        channels, "minimize", lambda *a, **k: seen.append(threads()) or search(*a, **k)
    )
    assert pu.channel_fidelity(qml.AmplitudeDamping(0.1, 0), np.eye(2)) == pytest.approx(0.9)
    assert (seen[0], threads()) == ({1}, before)


def test_the_setting_returns_after_an_error_and_after_overlapping_uses():
    before, first, second = threads(), _threads.one_thread(), _threads.one_thread()
    with pytest.raises(KeyError), _threads.one_thread():
        raise KeyError
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)  # as two of the user's own threads might
    assert threads() == {1}
    second.__exit__(None, None, None)
    assert threads() == before
