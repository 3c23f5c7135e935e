"""Execute every notebook in demos/. With --write, store the fresh outputs in it."""

import os
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ.setdefault("AWS_DEFAULT_REGION", "us-east-1")
os.environ.setdefault("OMP_PROC_BIND", "false")  # or Kokkos warns
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

demos = Path(__file__).parent.parent / "demos"
chosen = [demos / name for name in sys.argv[1:] if name != "--write"]
for path in chosen or sorted(demos.glob("*.ipynb")):
    start = time.monotonic()
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, record_timing=False).execute(cwd=demos)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    if not any("image/png" in output.get("data", {}) for output in outputs):
        sys.exit(f"{path.name} drew no picture.")
    if "--write" in sys.argv:
        for cell in notebook.cells:
            if "outputs" in cell:  # progress bars and warnings belong to one machine
                cell.outputs = [o for o in cell.outputs if o.get("name") != "stderr"]
        nbformat.write(notebook, path)
    print(f"{path.name}: {time.monotonic() - start:.0f} s", flush=True)
