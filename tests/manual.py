"""Run the manual's examples. As a script, it redraws the figures and the table of checks."""

import re
import warnings
from contextlib import chdir
from pathlib import Path

import matplotlib as mpl
from matplotlib import pyplot

from cc_survival.checks.registry import CHECKS

TOP = Path(__file__).parent.parent
PAGES = [TOP / "README.md", *sorted((TOP / "docs").glob("*.md"))]
CHECKS_PAGE = TOP / "docs" / "checks.md"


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


def checks_table():
    """Return a row for each check, by category and code."""
    checks = sorted(CHECKS.values(), key=lambda check: (check.category.__name__, check.code))
    rows = [
        f"| `{check.code}` | `{check.category.__name__}` | {check.description} |"
        for check in checks
    ]
    return "\n".join(["| Code | Category | What it finds |", "| --- | --- | --- |", *rows])


def current_checks_page():
    """Return the text of the page on checks, with the table that the code now makes."""
    start = "<!-- checks -->"
    end = "<!-- end -->"
    before, rest = CHECKS_PAGE.read_text(encoding="utf-8").split(start)
    after = rest.split(end, 1)[1]
    return f"{before}{start}\n\n{checks_table()}\n\n{end}{after}"


if __name__ == "__main__":
    CHECKS_PAGE.write_text(current_checks_page(), encoding="utf-8")
    mpl.use("agg")
    for manual_page in PAGES:
        run(manual_page, TOP / "docs" / "figures")
