"""PennyLane operations, each beside the routine that states its circuit."""

import sys

from pl_uhlmann.templates import dme, square_root

# Stored pickles of these templates name the modules so.
sys.modules[f"{__name__}.exponentiation"] = dme
sys.modules[f"{__name__}.purification"] = square_root
