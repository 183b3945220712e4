"""Run the manual's examples. As a script, it redraws the figures in docs/figures."""

import re
import warnings
from contextlib import chdir
from pathlib import Path

import matplotlib as mpl
from matplotlib import pyplot

TOP = Path(__file__).parent.parent
PAGES = [TOP / "README.md", *sorted((TOP / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def run(page, folder):
    """Run a page's examples in order, in one namespace."""
    namespace = {"__name__": "example"}
    style = {"figure.figsize": (7, 4.2), "savefig.dpi": 90, "savefig.bbox": "tight"}
    with chdir(folder), mpl.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("error", module="example")
        for code in examples(page):
            exec(compile(code, page.name, "exec"), namespace)
            pyplot.close("all")


if __name__ == "__main__":
    mpl.use("agg")
    for each in PAGES:
        run(each, TOP / "docs" / "figures")
