"""Draw the pictures of the manual. Each shows the `ax` of the example above it."""

import doctest
import re
from pathlib import Path

from matplotlib import pyplot

ROOT = Path(__file__).parent.parent

if __name__ == "__main__":
    pyplot.rcParams["figure.figsize"] = 6.4, 3.6
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        parts, names = re.split(r"!\[.*\]\((.*)\)", page.read_text("utf-8")), {}
        for text, picture in zip(parts[::2], parts[1::2], strict=False):
            for example in doctest.DocTestParser().get_examples(text):
                if not example.exc_msg:
                    exec(example.source, names)
            names["ax"].figure.savefig(page.parent / picture, dpi=110)
