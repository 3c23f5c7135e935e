"""Set-up shared by the tests and by the examples in docstrings."""

import os
from importlib.util import find_spec

# Before Braket is imported, so that it never looks for cloud credentials.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ.setdefault("AWS_DEFAULT_REGION", "us-east-1")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pennylane as qml
import pytest

import pl_uhlmann as pu
from pl_uhlmann.measurements.default_delta import DEFAULT_DELTA

if find_spec("jax"):
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)  # compiling is most of a test's time


@pytest.fixture(autouse=True)
def _usual_imports(doctest_namespace):
    doctest_namespace.update(np=np, qml=qml, pu=pu)


@pytest.fixture(autouse=True)
def _default_delta(request):
    """Tests may leave `delta` out unwarned. The examples that users copy may not."""
    example = isinstance(request.node, pytest.DoctestItem) or request.path.name == "test_docs.py"
    DEFAULT_DELTA.explained = not example


@pytest.fixture
def rng():
    return np.random.default_rng(20250903)
