"""The annotations catch a user's slips, and read well in `help`."""

import inspect
from pathlib import Path

import pytest

import pl_uhlmann as pu

ROOT = Path(__file__).parents[1]
PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in (pu, pu.math, pu.qsp, pu.plot)
    for name in module.__all__
    if inspect.isfunction(value := getattr(module, name))
}


def test_mypy_finds_each_slip_and_nothing_else(monkeypatch):
    """An `ignore` that is not needed is an error too."""
    api = pytest.importorskip("mypy.api")
    monkeypatch.chdir(ROOT)
    report, _, status = api.run(["tests/support/typed_script.py", "--warn-unused-ignores"])
    assert status == 0, report


@pytest.mark.parametrize("function", PUBLIC.values(), ids=PUBLIC)
def test_help_names_every_argument_and_the_result(function):
    signature, text = inspect.signature(function), inspect.getdoc(function)
    assert "numpy._" not in str(signature)
    assert "\nReturns:\n" in text
    assert [name for name in signature.parameters if f"{name}: " not in text] == []
