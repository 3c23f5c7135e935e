"""Every example in the README and the manual runs, and every public name is in the manual."""

import re
from importlib.metadata import entry_points
from pathlib import Path

import pytest

import pl_uhlmann as pu

ROOT = Path(__file__).parent.parent
EXAMPLES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(), re.S))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples(page):
    namespace = {}
    for block in EXAMPLES[page]:
        code = compile(block, page, "exec")
        if not block.startswith("# Not run here."):
            exec(code, namespace)
    named = set(re.findall(r'qml\.device\(\s*"(.*?)"', "".join(EXAMPLES[page])))
    assert named <= entry_points(group="pennylane.plugins").names | {"lightning.gpu"}


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"^::: pl_uhlmann\.(\S+)", (ROOT / "docs/api.md").read_text(), re.M))
    modules = {"math": pu.math, "qsp": pu.qsp, "plot": pu.plot}
    public = {f"{prefix}.{name}" for prefix, module in modules.items() for name in module.__all__}
    assert public | set(pu.__all__) - set(modules) <= listed
