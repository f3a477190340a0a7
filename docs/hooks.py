"""What the site adds to the plain pages: the API pages, and formulas that need no script."""

import html
import re
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

import cqt

MODULES = cqt, cqt.markov, cqt.structured, cqt.gallery, cqt.plot


def on_files(files: Files, config: Any) -> Files:
    for module in MODULES:
        names = [name for name in module.__all__ if getattr(module, name) not in MODULES]
        items = "".join(f"::: {module.__name__}.{name}\n\n" for name in names)
        text = f"# {module.__name__}\n\n{items}"
        files.append(File.generated(config, f"api/{module.__name__}.md", content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """An example ends with a blank line only for the sake of doctest."""
    return markdown.replace("```python\n>>>", "```pycon\n>>>").replace("\n\n```\n", "\n```\n")


def on_page_content(content: str, **_: Any) -> str:
    return re.sub(
        r'<div class="arithmatex">\\\[(.*?)\\\]</div>',
        lambda match: convert(html.unescape(match[1]), display="block"),
        content,
        flags=re.DOTALL,
    )
