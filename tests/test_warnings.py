"""Our warnings have one class, and point at the user's own line."""

import warnings

import numpy as np
import pytest

import pl_uhlmann as pu


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(pu.UhlmannWarning, match="renormalised") as caught:
        pu.math.fidelity(np.diag([0.5, 0.5001]), np.eye(2) / 2)
    assert caught[0].filename == __file__
    assert issubclass(pu.UhlmannWarning, UserWarning)


def test_one_filter_stops_at_any_of_them():
    with warnings.catch_warnings(), pytest.raises(pu.UhlmannWarning):
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", pu.UhlmannWarning)
        pu.math.fidelity(np.diag([0.5, 0.5001]), np.eye(2) / 2)


def test_a_refusal_of_size_is_caught_by_its_public_name():
    with pytest.raises(pu.TooLargeError, match="GiB"):
        pu.random_unitary(25)
