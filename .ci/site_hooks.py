"""MkDocs hooks: each notebook in demos/ becomes a page, and formulas become MathML.

Browsers draw MathML themselves, so the site needs no script or font from the network.
"""

import base64
import re
from pathlib import Path

import nbformat
from latex2mathml.converter import convert
from markdown.inlinepatterns import InlineProcessor
from markdown.preprocessors import Preprocessor
from mkdocs.structure.files import File
from pymdownx.superfences import SuperFencesCodeExtension

DEMOS = Path(__file__).resolve().parent.parent / "demos"
NOTEBOOKS = sorted(DEMOS.glob("[0-9]*.ipynb"))


def _mathml(latex, display):
    # The converter sets a named function such as \sin against its neighbours.
    latex = re.sub(r"\\(sin|cos|ln|log|max|min|arcsin)(?= +[\w\\])", r"\\,\\\1\\,", latex)
    mathml = convert(latex, display=display)
    if unknown := re.search(r">(\\[A-Za-z]+)<", mathml):
        raise ValueError(f"The formula {latex!r} has the unknown command {unknown[1]}.")
    # Browsers stretch and pad a bare bar, bracket or slash; TeX does not, and a ket needs that.
    bare = r'<mo(?: stretchy="false"| fence="false")*>(?=(&#x0*(7C|2016|27E8|27E9|2F);|/))'
    return re.sub(bare, '<mo stretchy="false" lspace="0" rspace="0">', mathml)


class _InlineFormula(InlineProcessor):
    def handleMatch(self, match, data):
        mathml = _mathml(match["ticked"] or match["bare"], "inline")
        return self.md.htmlStash.store(mathml), match.start(), match.end()


class _Examples(Preprocessor):
    """Fences a docstring's doctest, which Markdown would read as three nested quotations."""

    def run(self, lines):
        doctest = re.compile(r"^>>> .*(?:\n.+)*", re.M)
        return doctest.sub(r"```pycon\n\g<0>\n```", "\n".join(lines)).split("\n")


class _Syntax(SuperFencesCodeExtension):
    """Formulas as git hosts typeset too: $x$, $`x`$, and a fence marked math."""

    def __init__(self):
        fence = {"name": "math", "class": "math", "format": self._block}
        super().__init__(custom_fences=[fence])

    @staticmethod
    def _block(source, *_, **__):
        return f'<div class="formula">{_mathml(source, "block")}</div>'

    def extendMarkdown(self, md):
        super().extendMarkdown(md)
        md.preprocessors.register(_Examples(md), "examples", 40)  # before fences
        pattern = r"\$`(?P<ticked>[^`]+)`\$|(?<![\\`])\$(?P<bare>[^\s$`](?:[^$`]*[^\s$`])?)\$"
        md.inlinePatterns.register(_InlineFormula(pattern, md), "formula", 195)  # before code


def _page(path):
    """A notebook's Markdown, from its stored outputs, and its pictures by file name."""
    parts, pictures = [], {}
    for cell in nbformat.read(path, as_version=4).cells:
        if cell.cell_type == "markdown":
            parts.append(cell.source.replace("](../docs/", "](../"))
            continue
        parts.append(f"```python\n{cell.source}\n```")
        outputs = cell.get("outputs", [])
        drawn = [out.data["image/png"] for out in outputs if "image/png" in out.get("data", {})]
        text = "".join(
            out.get("text") or out.get("data", {}).get("text/plain", "") + "\n"
            for out in outputs
            if "image/png" not in out.get("data", {})
        )
        if text.strip():
            parts.append(f"```{{.text .output}}\n{text.rstrip()}\n```")
        for picture in drawn:
            name = f"{path.stem}_{len(pictures)}.png"
            pictures[name] = base64.b64decode(picture)
            parts.append(f"![The plot that the code above draws]({name})")
    parts.append(f"This page is the notebook `demos/{path.name}`.")
    return "\n\n".join(parts), pictures


def on_config(config):
    config.markdown_extensions.append(_Syntax())
    for section in config.nav:
        if "Notebooks" in section:
            section["Notebooks"] = [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]


def on_files(files, config):
    for path in NOTEBOOKS:
        text, pictures = _page(path)
        for name, content in {f"{path.stem}.md": text, **pictures}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))


def on_page_markdown(markdown, page, **_):
    """A link to a notebook's file, which a git host shows, leads to its page here."""
    folder = "" if page.file.src_uri.startswith("notebooks/") else "notebooks/"
    return re.sub(r"\]\((?:\.\./demos/)?(\d\w+)\.ipynb", rf"]({folder}\1.md", markdown)
