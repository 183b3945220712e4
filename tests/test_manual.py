"""The manual's examples run, and its figures and table of checks are current."""

import re
import subprocess
import sys

import pytest

from cc_survival.checks.registry import CHECKS
from tests import manual


@pytest.mark.parametrize(
    "page", [page for page in manual.PAGES if manual.examples(page)], ids=lambda page: page.name
)
def test_the_examples_run_and_draw_the_figures_shown(page, tmp_path):
    checks = dict(CHECKS)
    manual.run(page, tmp_path)
    assert checks == CHECKS, "an example left its own check in the table"
    linked = re.findall(r"\]\(figures/(.*?)\)", page.read_text(encoding="utf-8"))
    figures = set(linked) - {"realistic.png"}  # a benchmark draws that one
    assert {path.name for path in tmp_path.iterdir()} == figures


def test_the_table_of_checks_is_current():
    written = manual.CHECKS_PAGE.read_text(encoding="utf-8")
    assert written == manual.current_checks_page(), "run python -m tests.manual"


def test_the_wilms_command(tmp_path):
    command = [sys.executable, "-W", "error::RuntimeWarning", "-m", "cc_survival.example"]
    process = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert re.search(r"unfavourable +1\.498 +0\.133", process.stdout)
    assert (tmp_path / "wilms_survival.png").read_bytes().startswith(b"\x89PNG")
