"""What the import contracts cannot see: they know PennyLane only as one package."""

import re
from pathlib import Path

import pl_uhlmann as pu

ENGINES = Path(pu.__file__).parent / "engines"


def test_only_the_backend_knows_tapes_and_measurement_classes():
    names = re.compile(r"(pennylane|qml)\.(tape|measurements)\b|QuantumScript")
    folders = {path.parent.name for path in ENGINES.rglob("*.py") if names.search(path.read_text())}
    assert folders == {"backend"}
