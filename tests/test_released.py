"""A program written against a release keeps working: its names, arguments and stored objects."""

import json
import pickle
import pkgutil
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose, assert_equal
from stored_objects import REQUIRED, behaviour, parameters

import pl_uhlmann as pu

RELEASES = Path(__file__).parent / "releases"


def pinned(section):
    return [
        pytest.param(name, entry, id=f"{path.stem}-{name}")
        for path in sorted(RELEASES.glob("*.json"))
        for name, entry in json.loads(path.read_text())[section].items()
    ]


@pytest.mark.parametrize("name, then", pinned("signatures"))
def test_every_released_call_means_the_same(name, then):
    now = parameters(pkgutil.resolve_name(name))
    by_name = {key: (kind, default) for key, kind, default in now}
    for position, (key, kind, default) in enumerate(then):
        assert by_name[key][0] == kind
        assert default in (REQUIRED, by_name[key][1])
        if kind == "POSITIONAL_OR_KEYWORD":
            assert now[position][0] == key
    added = set(by_name) - {key for key, _, _ in then}
    assert [key for key in added if by_name[key][1] == REQUIRED] == []


@pytest.mark.parametrize("name, then", pinned("attributes"))
def test_every_released_attribute_is_there(name, then):
    owner = pkgutil.resolve_name(name)
    assert set(then) <= {*dir(owner), *getattr(owner, "__dataclass_fields__", ())}


def test_objects_pickled_by_the_first_release_load():
    stored = pickle.loads((RELEASES / "de093fe.pickle").read_bytes())
    assert {type(item).__name__ for item in stored} >= {"DME", "CanonicalPurification", "Cost"}
    exponential = stored[0]
    assert (type(exponential), exponential.copies) == (pu.DME, 1237)
    assert_allclose(exponential.data[0], np.diag([0.9, 0.1]))


@pytest.mark.parametrize("release", sorted({p.stem for p in RELEASES.iterdir()} - {"de093fe"}))
def test_objects_pickled_by_a_later_release_do_what_they_did(release):
    for name, (item, then) in pickle.loads((RELEASES / f"{release}.pickle").read_bytes()).items():
        now = behaviour(item)
        for key, value in then.items():
            if isinstance(value, (np.ndarray, float)):
                assert_allclose(now[key], value, atol=1e-7, err_msg=f"{key} of {name}")
            else:
                assert_equal(now[key], value, err_msg=f"{key} of {name}")


def test_every_result_prints_into_a_file_of_any_encoding():
    """Windows gives a file the code page of its locale, which has no √."""
    for item, _ in pickle.loads((RELEASES / "419f85e.pickle").read_bytes()).values():
        assert isinstance(item, qml.operation.Operator) or f"{item} {item!r}".isascii(), item
