"""Each benchmark runs at a tiny size, so that none can rot."""

import pkgutil
import re
import sys
from importlib import import_module
from pathlib import Path

import pytest
from matplotlib.image import imread

import benchmarks
from benchmarks import harness, overview, realistic, workflows

MODULES = [
    import_module(f"benchmarks.{module.name}")
    for module in pkgutil.iter_modules(benchmarks.__path__)
]
TABLES = [
    pytest.param(name, make_table, id=name)
    for module in MODULES
    for name, (make_table, _) in getattr(module, "TABLES", {}).items()
]

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="The timings read /proc."),
    # Tiny studies are too small for their intervals.
    pytest.mark.filterwarnings("ignore::cc_survival.ReliabilityWarning"),
]


@pytest.mark.parametrize(("name", "make_table"), TABLES)
def test_a_table_is_made_and_has_its_place_in_the_manual(name, make_table):
    with harness.tiny_mode():
        table = harness.parse_table(make_table(harness.TINY_RUNS))
    in_manual = harness.published(name)
    assert 0 < len(table) <= len(in_manual)
    assert table.columns[0] == in_manual.columns[0]
    assert any(re.match(r"-?\d", cell) for cell in table.to_numpy().ravel())


def test_every_script_lists_its_tables():
    scripts = {
        module for module in MODULES if '"__main__"' in Path(module.__file__).read_text("utf-8")
    }
    with_tables = {module for module in MODULES if getattr(module, "TABLES", None)}
    assert scripts - with_tables == {overview}  # it only draws a figure


def test_no_two_tables_share_a_name():
    names = [table.id for table in TABLES]
    assert len(set(names)) == len(names)


def test_the_overview_finds_coverages_in_each_of_its_tables(tmp_path):
    for tables in overview.LINES.values():
        for table in tables:
            assert overview.coverages(*table), table
    overview.draw(tmp_path / "figure.png")
    assert imread(tmp_path / "figure.png").std() > 0


def test_the_realistic_studies_are_plotted(tmp_path):
    with harness.tiny_mode():
        realistic.plot(harness.TINY_RUNS, tmp_path / "figure.png")
    assert imread(tmp_path / "figure.png").std() > 0


def test_the_command_line_reaches_tiny_mode_and_leaves_it(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["workflows", "folds", "--tiny"])
    harness.main("", workflows.TABLES)
    assert f"\n{harness.TINY_RUNS} runs for each setting" in capsys.readouterr().out
    assert not harness.is_tiny()


def test_a_tiny_table_is_never_written_to_the_manual(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["workflows", "--tiny", "--write"])
    with pytest.raises(SystemExit):
        harness.main("", {})
    assert "--tiny cannot be combined" in capsys.readouterr().err
