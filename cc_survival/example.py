"""The Wilms analysis, from data to plot. Run it with ``python -m cc_survival.example [PLOT]``."""

import argparse

import pandas as pd
from matplotlib.figure import Figure

from cc_survival import CaseCohort, CaseCohortCoxFitter
from cc_survival.datasets import load_wilms

__all__: list[str] = []


def main() -> None:
    """Print the coefficient table, and save two patients' curves with their bands."""
    parser = argparse.ArgumentParser(description="Case-cohort Cox analysis of the Wilms data.")
    parser.add_argument(
        "plot", nargs="?", default="wilms_survival.png", help="where to save the plot"
    )
    path = parser.parse_args().plot

    roster = load_wilms()
    # Hide what a real case-cohort study would not have measured.
    is_sampled = (roster["subcohort"] == 1) | (roster["event"] == 1)
    roster["unfavourable"] = roster["unfavourable"].where(is_sampled)
    cox = CaseCohortCoxFitter(CaseCohort("subcohort", stratum_col="stratum"), random_state=0)
    cox.fit(roster, "time", "event", formula="stage2 + stage3 + stage4 + unfavourable + age")
    limits = ["exp(coef) lower 95%", "exp(coef) upper 95%"]
    cox.print_summary(3, columns=["coef", "se(coef)", "exp(coef)", *limits, "sampling share"])

    patients = pd.DataFrame(
        {"stage2": 0, "stage3": [0, 1], "stage4": 0, "unfavourable": [0, 1], "age": 3},
        index=["Stage I, favourable histology", "Stage III, unfavourable histology"],
    )
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    ax = cox.plot_survival_function(patients, ax=figure.add_subplot())
    ax.set(xlabel="Days", ylim=(0, 1), title="Relapse-free survival at age 3")
    figure.savefig(path, dpi=120)
    print(f"\nSaved the curves to {path}")


if __name__ == "__main__":
    main()
