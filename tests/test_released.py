"""A program written against a release keeps working: its names, arguments and stored objects."""

import inspect
import json
import pickle
import pkgutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pl_uhlmann as pu

RELEASED = json.loads((Path(__file__).parent / "released.json").read_text())
ABSENT = "<required>"


def parameters(function):
    return [
        [p.name, p.kind.name, ABSENT if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_every_released_call_means_the_same(name):
    then, now = RELEASED["signatures"][name], parameters(pkgutil.resolve_name(name))
    by_name = {key: (kind, default) for key, kind, default in now}
    for position, (key, kind, default) in enumerate(then):
        assert by_name[key][0] == kind
        assert default in (ABSENT, by_name[key][1])
        if kind == "POSITIONAL_OR_KEYWORD":
            assert now[position][0] == key
    added = set(by_name) - {key for key, _, _ in then}
    assert [key for key in added if by_name[key][1] == ABSENT] == []


@pytest.mark.parametrize("name", RELEASED["attributes"])
def test_every_released_attribute_is_there(name):
    owner = pkgutil.resolve_name(name)
    present = {*dir(owner), *getattr(owner, "__dataclass_fields__", ())}
    assert set(RELEASED["attributes"][name]) <= present


def test_objects_pickled_by_the_first_release_load():
    stored = pickle.loads((Path(__file__).parent / "released.pickle").read_bytes())
    assert {type(item).__name__ for item in stored} >= {"DME", "CanonicalPurification", "Cost"}
    exponential = stored[0]
    assert (type(exponential), exponential.copies) == (pu.DME, 1237)
    assert_allclose(exponential.data[0], np.diag([0.9, 0.1]))
