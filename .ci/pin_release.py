"""Record the public surface and pickles of the checked-out release, for tests/test_released.py.

Run it once, on the released commit: `python .ci/pin_release.py <commit>`.
"""

import inspect
import json
import pickle
import pkgutil
import sys
from pathlib import Path

TESTS = Path(__file__).resolve().parent.parent / "tests"
sys.path.insert(0, str(TESTS / "support"))

from stored_objects import behaviour, examples, parameters  # noqa: E402

MODULES = [f"pl_uhlmann{part}" for part in ("", ".math", ".qsp", ".plot", ".typing")]
DEVICES = ["pl_uhlmann.devices.qubit.UhlmannQubit", "pl_uhlmann.devices.mixed.UhlmannMixed"]
PLUMBING = {"routine", "ndim_params", "resource_keys", "resource_params", "grad_method"}


def own_attributes(kind):
    """The public names that the class, or one of our bases, defines and PennyLane does not."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("pl_uhlmann")]
    names = {name for base in ours for name in [*vars(base), *getattr(base, "__annotations__", ())]}
    theirs = {name for base in kind.__mro__ if base not in ours for name in vars(base)}
    return sorted(name for name in names - theirs - PLUMBING if not name.startswith("_"))


attributes = {name: list(pkgutil.resolve_name(name).__all__) for name in MODULES}
signatures = {}
for name in [f"{module}.{key}" for module in MODULES for key in attributes[module]] + DEVICES:
    value = pkgutil.resolve_name(name)
    if inspect.isclass(value):
        attributes[name] = own_attributes(value)
        for key in ["__init__", *attributes[name]]:
            if inspect.isroutine(method := getattr(value, key, None)) and callable(method):
                signatures[f"{name}.{key}"] = parameters(method)
    elif inspect.isfunction(value):
        signatures[name] = parameters(value)


def lines(table):
    return ",\n".join(f"  {json.dumps(key)}: {json.dumps(row)}" for key, row in table.items())


stem = TESTS / "releases" / sys.argv[1]
stem.with_suffix(".json").write_text(
    f'{{\n "signatures": {{\n{lines(signatures)}\n }},\n'
    f' "attributes": {{\n{lines(attributes)}\n }}\n}}\n'
)
stored = {name: (item, behaviour(item)) for name, item in examples().items()}
stem.with_suffix(".pickle").write_bytes(pickle.dumps(stored, protocol=4))
