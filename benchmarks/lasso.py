"""Time a path of lasso penalties beside glmnet and adelie, in CPU seconds.

Set OMP_NUM_THREADS=1. The peers are optional. adelie may be in another environment, whose
interpreter is then named by ADELIE_PYTHON.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import is_tiny, main, markdown, sized
from benchmarks.timing import duration, peak_bytes
from cc_survival import CaseCohort, CaseCohortCoxCV, CaseCohortCoxFitter

DESIGN = CaseCohort("subcohort")
N_FACTORS = 20
N_SIGNALS = 20
# Each peer reads the standardised markers, the outcome and the penalties from a folder. It writes
# its time, and then the path.
GLMNET = """
library(survival); library(glmnet); setwd(commandArgs(TRUE)[1])
read <- function(name) readBin(name, "double", file.size(name) / 8)
y <- matrix(read("y"), ncol = 3); x <- matrix(read("x"), nrow(y))
fitter <- if (commandArgs(TRUE)[2] == "cv") function(...) cv.glmnet(..., nfolds = 5) else glmnet
took <- system.time(fit <- fitter(x, Surv(y[, 1], y[, 2]), family = "cox", weights = y[, 3],
  lambda = read("penalizers"), standardize = FALSE))
path <- if (is.null(fit$glmnet.fit)) fit$beta else fit$glmnet.fit$beta
writeBin(c(sum(took[1:2]), as.vector(as.matrix(path))), "answer")
"""
ADELIE = """
import os, sys, time
import adelie, numpy as np
os.chdir(sys.argv[1])
stop, status, weights = np.fromfile("y").reshape(3, -1)
x = np.fromfile("x").reshape(-1, len(stop)).T
start = time.process_time()
glm = adelie.glm.cox(np.zeros(len(stop)), stop, status, weights=weights / weights.sum())
state = adelie.grpnet(x, glm, lmda_path=np.fromfile("penalizers"), intercept=False,
    early_exit=False, progress_bar=False)
np.append(time.process_time() - start, state.betas.toarray()).tofile("answer")
"""


def proteins(n_markers):
    """Return about 4,000 sampled rows of 40,000, with markers that share twenty factors."""
    rng = np.random.default_rng(0)
    n = sized(40_000, tiny=2000)
    n_markers = sized(n_markers, tiny=70)
    factors = rng.normal(size=(n, N_FACTORS))
    loadings = rng.normal(size=(N_FACTORS, n_markers)) / np.sqrt(N_FACTORS)
    signals = factors @ loadings[:, :N_SIGNALS] + rng.normal(size=(n, N_SIGNALS))
    onset = rng.exponential(330 * np.exp(-0.14 * signals.sum(axis=1)))
    roster = pd.DataFrame({"time": np.minimum(onset, 10), "event": onset < 10})
    _, y = DESIGN.to_xy(roster.assign(subcohort=rng.random(n) < 0.064), "time", "event")
    markers = factors[y.index] @ loadings + rng.normal(size=(len(y), n_markers))
    markers[:, :N_SIGNALS] = signals[y.index]
    markers -= np.average(markers, axis=0, weights=y["weight"])
    markers /= np.sqrt(y["weight"].to_numpy() @ markers**2 / (n - 1))
    return pd.DataFrame(markers, y.index).add_prefix("p"), y


def cpu_time(fitter, X, y):
    """Return the CPU seconds of a fit, and the fitter."""
    start = time.process_time()
    fitter.fit(X, y)
    return time.process_time() - start, fitter


def peer(command, X, y, penalizers, task="path"):
    """Return a peer's CPU seconds and path, or None if it is absent."""
    if is_tiny() or shutil.which(command[0]) is None:
        return None
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        X.to_numpy().T.tofile(folder / "x")
        y[["duration", "event", "weight"]].to_numpy(float).T.tofile(folder / "y")
        penalizers.to_numpy().tofile(folder / "penalizers")
        done = subprocess.run([*command, name, task], capture_output=True, text=True, check=False)
        if "no package called" in done.stderr or "No module named" in done.stderr:
            return None
        if done.returncode:
            raise RuntimeError(done.stderr)
        answer = np.fromfile(folder / "answer")
    return answer[0], answer[1:].reshape(-1, X.shape[1])


def peers_table(runs):
    X, y = proteins(3000)
    glmnet = ["Rscript", "-e", GLMNET.replace("\n  ", " ").strip().replace("\n", "; ")]
    adelie = [os.environ.get("ADELIE_PYTHON", sys.executable), "-c", ADELIE]
    rows = []
    for work, cv, peers in [
        ("A path", None, {"adelie": adelie, "glmnet": glmnet}),
        ("A path and 5 folds", 5, {"cv.glmnet": glmnet}),
    ]:
        timings = [
            cpu_time(CaseCohortCoxCV(DESIGN, penalizers=sized(50, tiny=3), cv=cv), X, y)
            for _ in range(runs)
        ]
        path = timings[0][1].coef_path_
        ours = np.median([seconds for seconds, _ in timings])
        for name, command in peers.items():
            row = {"Work": work, "Ours": duration(ours), "Peer": name}
            if answer := peer(command, X, y, path.index, "cv" if cv else "path"):
                seconds, their_path = answer
                gap = np.abs(path.to_numpy()[: len(their_path)] - their_path).max()
                row |= {"Its time": duration(seconds), "Largest difference": f"{gap:.1g}"}
            rows.append(row)
    return markdown(rows)


def growth_table(runs):
    rows = []
    for n_markers in (1000, 3000, 10_000):
        X, y = proteins(n_markers)
        of_signals = CaseCohortCoxCV(DESIGN, cv=None).fit(X.iloc[:, :N_SIGNALS], y)
        penalizers = of_signals.coef_path_.index[0] * np.geomspace(1, 0.05, sized(50, tiny=3))
        fitter = CaseCohortCoxCV(DESIGN, penalizers=penalizers)
        seconds, _ = cpu_time(fitter, X, y)
        one = CaseCohortCoxFitter(DESIGN, penalizer=fitter.penalizer_, l1_ratio=1)
        peak = peak_bytes(partial(fitter.fit, X, y))
        rows.append(
            {
                "Markers": f"{n_markers:,}",
                "A path and 5 folds": duration(seconds),
                "Its peak memory, in copies of the markers": f"{peak / X.to_numpy().nbytes:.1f}",
                "Markers kept": np.count_nonzero(fitter.params_),
                "One fit at that penalty": duration(
                    min(cpu_time(one, X, y)[0] for _ in range(runs))
                ),
            }
        )
    return markdown(rows)


TABLES = {"lasso-peers": (peers_table, 3), "lasso-growth": (growth_table, 2)}

if __name__ == "__main__":
    main(__doc__, TABLES)
