"""Real MPI processes, all on this machine."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("mpi4py", reason="needs the [mpi] extra")
MPIEXEC = Path(sys.executable).parent / "mpiexec"
SCRIPT = Path(__file__).parent / "under_mpi.py"


@pytest.mark.skipif(not MPIEXEC.exists(), reason="needs the mpich package")
@pytest.mark.parametrize(
    "launch, finished",
    [(["mpi4py", SCRIPT, "all"], 2), (["mpi4py.futures", SCRIPT, "pool"], 1)],
)
def test_under_mpiexec(launch, finished, tmp_path):
    command = [MPIEXEC, "-n", "2", "-host", "localhost", sys.executable, "-m", *launch, tmp_path]
    environment = {**os.environ, "OMP_NUM_THREADS": "1"}
    run = subprocess.run(command, capture_output=True, text=True, timeout=120, env=environment)
    assert (run.returncode, run.stdout.count("done")) == (0, finished), run.stderr
