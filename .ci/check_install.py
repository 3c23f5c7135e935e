"""Install the library as users do, with no extras, and run the README and the core tests.

The wheel is tried at the lowest versions that it allows, and on Python 3.13 if the machine has
one, unless --one-python is given. Last comes an install from this repository's git URL.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
NEWEST = "3.13"
# Between them, and with the examples in the docstrings, these reach every layer in seconds.
CORE_TESTS = [
    "tests/math/test_math.py",
    "tests/readers/test_reader.py",
    "tests/measurements/test_measurement.py",
    "tests/qsp",
    "tests/test_guards.py",
    "tests/test_released.py",
]
EXAMPLES = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S))
CHECKS = """
import importlib.util, pathlib, sys
assert pathlib.Path(sys.prefix) in pathlib.Path(pu.__file__).parents
assert (pathlib.Path(pu.__file__).parent / "py.typed").exists()
assert not any(map(importlib.util.find_spec, ("jax", "torch", "qiskit")))
assert [qml.device(n).name for n in ("uhlmann.qubit", "uhlmann.mixed")] == [
    "uhlmann.qubit", "uhlmann.mixed"
]
"""


def newest_python():
    """A Python that starts and can install. A name on the PATH may be pyenv's dead shim."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    candidates = [shutil.which(f"python{NEWEST}"), *pyenv.glob(f"versions/{NEWEST}.*/bin/python")]
    for python in filter(None, candidates):
        probe = subprocess.run([python, "-c", "import ctypes, ensurepip, ssl"], capture_output=True)
        if probe.returncode == 0:
            return python
    return None


def run(folder, *command):
    """The command's last line. All its output is shown only if it fails."""
    unwanted = "PYTHONPATH", "PYTHONDONTWRITEBYTECODE"
    alone = {name: value for name, value in os.environ.items() if name not in unwanted}
    alone |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=folder, env=alone, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{done.stdout}{done.stderr}This failed: {' '.join(map(str, command))}")
    return done.stdout.strip().rpartition("\n")[2]


def build_wheel(folder):
    """From a copy of the source and with its own tools, so that it can run beside an install."""
    source, tools = folder / "source", folder / "tools"
    generated = ".*", "*.egg-info", "__pycache__", "build", "site"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(*generated))
    python = tools / "bin" / "python"
    run(folder, sys.executable, "-m", "venv", tools)
    run(folder, python, "-m", "pip", "install", "-c", ROOT / "constraints.txt", "build")
    run(folder, python, "-m", "build", "--outdir", folder, source)


def check_wheel(folder, name, base, constraints):
    """Returns the Python of the new environment."""
    environment = Path(tempfile.mkdtemp(dir=folder))
    python = environment / "bin" / "python"
    (wheel,) = folder.glob("*.whl")
    run(folder, base, "-m", "venv", environment)
    run(folder, python, "-m", "pip", "install", "--no-compile", "-c", constraints, wheel, "pytest")
    run(folder, python, "-c", EXAMPLES + CHECKS)
    # Other versions of our dependencies warn of one another, which must not count as errors here.
    pytest = python, "-m", "pytest", "-q", "-W", "default", "--disable-warnings"
    run(folder, *pytest, "--collect-only", "tests")  # every file must load without the extras
    outcome = run(folder, *pytest, *CORE_TESTS, "--pyargs", "pl_uhlmann", "-p", "conftest")
    print(f"The wheel runs the README and the core tests {name}: {outcome}", flush=True)
    return python


with tempfile.TemporaryDirectory() as temporary:
    folder = Path(temporary)
    # Away from the source, the tests can only import what was installed.
    for part in ("tests", "docs"):
        shutil.copytree(ROOT / part, folder / part, ignore=shutil.ignore_patterns("__pycache__"))
    for part in ("conftest.py", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / part, folder)
    build_wheel(folder)
    python = check_wheel(folder, "at the lowest versions", sys.executable, ROOT / ".ci/lowest.txt")
    if "--one-python" in sys.argv:
        print(f"Python {NEWEST} was not asked for.", flush=True)
    elif newest := newest_python():
        check_wheel(folder, f"on Python {NEWEST}", newest, ROOT / "constraints.txt")
    else:
        print(f"This machine has no working Python {NEWEST}, so that was not tried.", flush=True)
    run(folder, python, "-m", "pip", "uninstall", "--yes", "pl_uhlmann")
    run(folder, python, "-m", "pip", "install", f"git+{ROOT.as_uri()}")
    run(folder, python, "-c", EXAMPLES + CHECKS)
    print("The README's examples run from the git URL.", flush=True)
