"""The old names of modules that have moved, since stored pickles name them."""

import importlib
import sys

_NEW_NAMES = {
    "engines.device": "engines.backend.device",
    "estimation.counts.fidelity": "counts.fidelity",
    "estimation.counts.reading": "counts.reading",
    "math.kraus": "math.petz",
    "math.mps": "linalg.mps",
    "math.readers.order": "readers.order",
    "protocols.tomography": "estimation.baselines.tomography",
    "templates.exponentiation": "templates.dme",
    "templates.purification": "templates.square_root",
}

for _old, _new in _NEW_NAMES.items():
    sys.modules[f"pl_uhlmann.{_old}"] = importlib.import_module(f"pl_uhlmann.{_new}")
