"""The old names of modules that have moved, since stored pickles name them."""

import sys

from pl_uhlmann.estimation.baselines import tomography
from pl_uhlmann.templates import dme, square_root

sys.modules["pl_uhlmann.protocols.tomography"] = tomography
sys.modules["pl_uhlmann.templates.exponentiation"] = dme
sys.modules["pl_uhlmann.templates.purification"] = square_root
