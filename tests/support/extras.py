"""A pytest plugin: a test that needs a missing extra is skipped, and names that extra.

Test files import optional packages as usual. A missing one is replaced, in that file alone, by a
placeholder that skips whichever test calls it. The library still sees that it is missing.
"""

import builtins
from importlib.util import find_spec
from pathlib import Path

import pytest
from pennylane.exceptions import DeviceError

_EXTRA_OF = {
    "braket": "braket",
    "catalyst": "catalyst",
    "cvxpy": "dev",
    "dask": "dev",
    "jax": "jax",
    "mpi4py": "mpi",
    "qiskit": "qiskit",
    "qiskit_aer": "qiskit",
    "qiskit_ibm_runtime": "qiskit",
    "quimb": "tensor",
    "qutip": "dev",
    "tenpy": "dev",
    "torch": "torch",
}
MISSING = {package: extra for package, extra in _EXTRA_OF.items() if find_spec(package) is None}
_DEVICES = {"braket.": "braket", "qiskit.": "qiskit", "lightning.kokkos": "kokkos"}
_TESTS = Path(__file__).parent.parent
_import = builtins.__import__


def _skip(extra):
    pytest.skip(f"needs the [{extra}] extra", allow_module_level=True)


class _Placeholder:
    def __init__(self, extra):
        self._extra = extra

    def __getattr__(self, name):
        if name.startswith(("_", "pytest")):  # pytest looks for fixtures and marks
            raise AttributeError(name)
        return self

    def __call__(self, *args, **kwargs):
        _skip(self._extra)


def _import_or_placeholder(name, globals=None, locals=None, fromlist=(), level=0):
    extra = MISSING.get(name.partition(".")[0])
    if extra and _TESTS in Path((globals or {}).get("__file__", "")).parents:
        return _Placeholder(extra)
    return _import(name, globals, locals, fromlist, level)


def _extra_wanted(error):
    """The extra whose absence caused this error, if any did."""
    if isinstance(error, ModuleNotFoundError):
        return MISSING.get((error.name or "").partition(".")[0])
    if isinstance(error, DeviceError) and "does not exist" in str(error):
        return next((extra for name, extra in _DEVICES.items() if name in str(error)), None)
    cause = error.__cause__ or error.__context__
    return cause and _extra_wanted(cause)


def pytest_configure(config):
    if MISSING:
        builtins.__import__ = _import_or_placeholder
        config.add_cleanup(lambda: setattr(builtins, "__import__", _import))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except (Exception, pytest.fail.Exception) as error:  # pytest.warns hides the cause in a failure
        if extra := _extra_wanted(error):
            _skip(extra)
        raise
