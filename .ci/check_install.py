"""Install the library as users do, with the core dependencies alone, and run the README.

It checks a wheel built here, and an install from this repository's git URL.
"""

import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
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

with tempfile.TemporaryDirectory() as folder:

    def run(*command):
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)

    run(sys.executable, "-m", "build", "--outdir", folder, ROOT)
    venv.create(Path(folder) / "env", with_pip=True)
    python = Path(folder) / "env" / "bin" / "python"
    (wheel,) = Path(folder).glob("*.whl")
    for name, source in (("wheel", wheel), ("git URL", f"git+{ROOT.as_uri()}")):
        run(python, "-m", "pip", "install", "--quiet", "-c", ROOT / "constraints.txt", source)
        run(python, "-c", EXAMPLES + CHECKS)
        run(python, "-m", "pip", "uninstall", "--quiet", "--yes", "pl_uhlmann")
        print(f"The README's examples run from the {name}.", flush=True)
