"""Run a simulation through joblib, summarise it, and put its table into the manual.

Each benchmark has `TABLES`, which maps a table's name to its function and its default number of
runs. The function takes that number, and returns the table as Markdown.

In tiny mode, which the tests use, each table is made by the same code but from a few runs, a few
settings (`each`) and small data (`sized`). Its numbers mean nothing. All work stays in the calling
process, and needs neither R, Dask nor the git history.
"""

import argparse
import math
import re
import warnings
import zlib
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, parallel_config

DOCS = Path(__file__).parent.parent / "docs"
Z = 1.959964  # the normal quantile of a 95% interval
LEVEL = 0.05  # of the tests whose rejections are counted
TINY_RUNS = 2  # the fewest that have a standard deviation
_RUNS_PER_TASK = 20  # so that a task outweighs the cost of sending it to a worker
_ROUNDING = 1e-12  # a limit that equals the truth up to this holds it
_TINY = ContextVar("tiny", default=False)


@contextmanager
def tiny_mode():
    """Make tables at a tiny size, in this process."""
    token = _TINY.set(True)
    try:
        with parallel_config(backend="sequential"):
            yield
    finally:
        _TINY.reset(token)


def is_tiny():
    return _TINY.get()


def sized(full, tiny):
    """Return `full`, or in tiny mode `tiny`."""
    return tiny if is_tiny() else full


def each(settings, tiny=(0,)):
    """Return the settings as a list: in tiny mode, only those at the positions `tiny`."""
    settings = list(settings)
    if is_tiny():
        return [settings[position] for position in tiny]
    return settings


def can_use_dask():
    """Tell whether `dask_cluster` will work."""
    return is_tiny() or find_spec("distributed") is not None


@contextmanager
def dask_cluster(n_workers=2):
    """Send joblib's work to a Dask cluster on this machine. In tiny mode it stays here."""
    if is_tiny():
        yield
        return
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with (
        LocalCluster(n_workers=n_workers, **options) as cluster,
        Client(cluster),
        parallel_config(backend="dask"),
    ):
        yield


def _run_some(one_run, seeds, setting):
    results = []
    for seed in seeds:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = one_run(int(seed), **setting)
        results.append(result | {"warned": bool(caught)})
    return results


def simulate(one_run, runs, n_jobs=-1, **setting):
    """Return a row for each run: what `one_run(seed, **setting)` gave, and whether it "warned".

    The seeds come from the function's name and the setting's names and values, never from the
    workers. So to rename any of those changes the numbers in the manual.
    """
    runs = sized(runs, tiny=TINY_RUNS)
    key = zlib.crc32(f"{one_run.__name__} {sorted(setting.items())}".encode())
    seeds = np.random.default_rng(key).integers(2**62, size=runs)
    batches = np.array_split(seeds, math.ceil(runs / _RUNS_PER_TASK))
    done = Parallel(n_jobs)(delayed(_run_some)(one_run, batch, setting) for batch in batches)
    return pd.DataFrame([row for batch in done for row in batch])


def covers(band, truth):
    """Tell whether a step band holds a falling curve on both sides of every jump."""
    at_jump = truth(band.index.to_numpy())
    before_next_jump = np.append(at_jump[1:], at_jump[-1])
    above_lower = band["lower"] <= before_next_jump + _ROUNDING
    below_upper = at_jump <= band["upper"] + _ROUNDING
    return bool(above_lower.all() and below_upper.all())


def mean_width(band):
    """Return a step band's width, averaged over its span."""
    return np.average((band["upper"] - band["lower"]).iloc[:-1], weights=np.diff(band.index))


def percent(hits):
    """Format a rate with its Monte Carlo standard error."""
    hits = pd.Series(hits).dropna().astype(float)
    return f"{100 * hits.mean():.1f} ± {100 * np.sqrt(hits.var(ddof=0) / len(hits)):.1f}"


def covers_at_rows(band, true_values):
    """Tell whether each row's limits hold its true value."""
    return bool(((band["lower"] <= true_values) & (true_values <= band["upper"])).all())


def percents(results):
    """Format the rate of each result of a simulation, other than "warned"."""
    return results.drop(columns="warned").apply(percent).to_dict()


def mean(values, digits=3):
    """Format a mean with its Monte Carlo standard error."""
    values = pd.Series(values).dropna()
    return f"{values.mean():.{digits}f} ± {values.sem():.{digits}f}"


def wald_covers(runs, name, truth):
    """Return, for each run that has an estimate, whether its Wald interval holds the truth."""
    runs = runs.dropna(subset=name)
    return (runs[name] - truth).abs() <= Z * runs[f"{name} se"]


def estimates(fitter, name, coefficient):
    """Return a coefficient and its standard error, under the keys that `wald_covers` reads."""
    return {name: fitter.params_[coefficient], f"{name} se": fitter.standard_errors_[coefficient]}


def markdown(rows):
    """Lay out a list of dicts as a table."""
    table = pd.DataFrame(rows).fillna("")
    lines = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _between_markers(name):
    return re.compile(rf"(<!-- {name} -->\n)(.*?)(<!-- end -->)", re.S)


def _page_of(name):
    candidates = DOCS.rglob("*.md")
    pages = [page for page in candidates if f"<!-- {name} -->" in page.read_text("utf-8")]
    if len(pages) != 1:
        raise SystemExit(f"The manual needs one pair of markers for {name}.")
    return pages[0]


def publish(name, text):
    """Replace what stands between the markers of a table in the manual."""
    path = _page_of(name)
    updated = _between_markers(name).sub(
        lambda m: f"{m[1]}\n{text}\n\n{m[3]}", path.read_text("utf-8")
    )
    path.write_text(updated, "utf-8")


def parse_table(text):
    """Return the cells of the Markdown table in a text, as strings."""
    lines = [line for line in text.splitlines() if line.startswith("|")]
    header, _, *rows = ([cell.strip() for cell in line[1:-1].split("|")] for line in lines)
    return pd.DataFrame(rows, columns=header)


def published(name):
    """Read a table back from the manual, as text."""
    page = _page_of(name).read_text("utf-8")
    return parse_table(_between_markers(name).search(page)[2])


def main(description, tables):
    """Print the tables that the command line asks for, out of a benchmark's `TABLES`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("tables", nargs="*", help=f"some of: {', '.join(tables)} (default: all)")
    parser.add_argument("--runs", type=int, help="simulated studies, or repeats, for each setting")
    parser.add_argument("--write", action="store_true", help="put the tables into the manual")
    parser.add_argument("--dask", action="store_true", help="run on a local Dask cluster")
    parser.add_argument("--tiny", action="store_true", help="only check that the code runs")
    options = parser.parse_args()
    unknown = set(options.tables) - set(tables)
    if unknown:
        parser.error(f"no such table: {', '.join(unknown)}")
    if options.tiny and (options.runs or options.write or options.dask):
        parser.error("--tiny cannot be combined with --runs, --write or --dask")
    with ExitStack() as stack:
        if options.tiny:
            stack.enter_context(tiny_mode())
        if options.dask:
            stack.enter_context(dask_cluster())
        for name in options.tables or tables:
            make_table, default_runs = tables[name]
            text = make_table(options.runs or sized(default_runs, tiny=TINY_RUNS))
            print(f"\n## {name}\n\n{text}", flush=True)
            if options.write:
                publish(name, text)


def report(rows, runs, note=""):
    """Lay out a simulation's table with its number of runs."""
    return f"{markdown(rows)}\n\n{runs:,} runs for each setting. {note}".strip()
