"""Every example in the README and the manual runs, and every public name is in the manual."""

import inspect
import re
import tomllib
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import pytest
from packaging.version import Version

import pl_uhlmann as pu

ROOT = Path(__file__).parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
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
    modules = {"math": pu.math, "qsp": pu.qsp, "plot": pu.plot, "typing": pu.typing}
    public = {f"{prefix}.{name}" for prefix, module in modules.items() for name in module.__all__}
    assert public | set(pu.__all__) - set(modules) <= listed


def test_every_page_is_in_the_sidebar_and_the_readme():
    pages = {page.name for page in ROOT.glob("docs/*.md")}
    assert set(re.findall(r": (\S+\.md)$", (ROOT / "mkdocs.yml").read_text(), re.M)) == pages
    assert set(re.findall(r"\(docs/([\w-]+\.md)", (ROOT / "README.md").read_text())) == pages


def test_the_readme_lists_every_extra():
    assert set(PROJECT["optional-dependencies"]) == set(
        re.findall(r"`\[(\w+)\]`", (ROOT / "README.md").read_text())
    )


def test_ci_runs_the_lower_bounds():
    bounds = dict(re.match(r"([\w-]+)>=([\d.]+)", d).groups() for d in PROJECT["dependencies"])
    pins = dict(re.findall(r"^([\w-]+)==(\S+)", (ROOT / ".ci/lowest.txt").read_text(), re.M))
    assert {k: Version(v) for k, v in pins.items()} == {k: Version(v) for k, v in bounds.items()}


def test_public_arguments_have_named_types():
    public = [getattr(m, name) for m in (pu, pu.math, pu.qsp, pu.plot) for name in m.__all__]
    functions = [f.__init__ if inspect.isclass(f) else f for f in public]
    vague = {
        name
        for function in filter(inspect.isfunction, functions)
        for name, kind in function.__annotations__.items()
        if kind is Any and name != "return"
    }
    assert vague <= {"executor", "options"}
