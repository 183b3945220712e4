"""Make scored.csv and scored.json, the metrics' reference values. It needs scikit-survival."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from sksurv import metrics
from sksurv.util import Surv

rng = np.random.default_rng(0)
times = [0.2, 0.5, 1.0, 1.5]
risk = rng.normal(size=150).round(1)
failure = rng.exponential(np.exp(-risk)).round(6)
censoring = rng.uniform(0, 3, 150).round(6)
data = pd.DataFrame(
    {"time": np.minimum(failure, censoring), "event": failure < censoring, "risk": risk}
)
y = Surv.from_dataframe("event", "time", data)
survival = np.exp(-np.outer(np.exp(risk), times))
values = {
    "times": times,
    "uno": metrics.concordance_index_ipcw(y, y, risk, tau=times[-1])[0],
    "auc": metrics.cumulative_dynamic_auc(y, y, risk, times)[0].tolist(),
    "brier": metrics.brier_score(y, y, survival, times)[1].tolist(),
    "integrated_brier": metrics.integrated_brier_score(y, y, survival, times),
}
data.to_csv(Path(__file__).with_name("scored.csv"), index=False)
Path(__file__).with_name("scored.json").write_text(json.dumps(values, indent=1) + "\n")
