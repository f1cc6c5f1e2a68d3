"""Runs the examples of a page of the manual, in order.

A `python` block is run, and a `text` block right below it is what it prints. A `c` block that opens
with its file's name in a comment is saved under that name. The CSV files beside the page
are at hand.

`python tests/manual.py PAGE...` renews those pages' printed text and pictures.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib
from matplotlib import pyplot

EXAMPLE = re.compile(r"```python\n((?:(?!```).)*)```(?:\n\n```text\n(.*?)```)?", re.S)
C_FILE = re.compile(r"```c\n(/\* (\w+\.c) \*/.*?)```", re.S)


def outputs(page, folder):
    """Each example that has its text on the page, and what it prints now."""
    matplotlib.use("agg")
    text, names, found = page.read_text("utf-8"), {}, []
    for path in page.parent.glob("*.csv"):
        shutil.copy(path, folder)
    for source, name in C_FILE.findall(text):
        (folder / name).write_text(source)
    sys.path.insert(0, str(folder))
    try:
        for example in EXAMPLE.finditer(text):
            with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(example[1], names)
            if example[2] is not None:
                found.append((example, re.sub(r" +\n", "\n", printed.getvalue())))
    finally:
        sys.path.remove(str(folder))
        pyplot.close("all")
    return found


def renew(page):
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        for example, printed in reversed(outputs(page, Path(folder))):
            text = text[: example.start(2)] + printed + text[example.end(2) :]
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, page.parent)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        renew(Path(name).resolve())
