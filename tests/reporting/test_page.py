"""The report and its methods paragraph."""

from html.parser import HTMLParser

import numpy as np
import pandas as pd

import cc_survival as cc
from cc_survival import reporting, statistics
from cc_survival.datasets import simulate_zhou
from cc_survival.planning import draw_nested_case_control
from tests.reporting.fits import FITTER, WHOLE
from tests.studies import SIMPLE, competing_cohort, cox, ipw


class Text(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.text = ""
        self.tags = set()
        self.sources = []
        self.feed(page)

    def handle_data(self, data):
        self.text += data

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]


def test_the_report_tells_what_was_fitted_and_keeps_text_as_text(cohort, tmp_path):
    label = "<script>$a$&</script>"
    cohort = cohort.assign(kind=np.where(cohort["z"], label, "0ther"), ok=cohort.index % 10 > 0)
    cohort = cohort.rename(columns={"stratum": label})
    design = cc.CaseCohort("subcohort", stratum_col=label, measured_col="ok")
    fitter = cox(
        cohort,
        design,
        cc.Jackknife(),
        method="ipw-debiased",
        ties="breslow",
        fit={"formula": "per_sd(x) + kind"},
    )
    table = reporting.subgroups(fitter, cohort, "time", "event", "x", "kind")
    sections = {f"<h>{label}": [table, reporting.plot_subgroups(table), "words & more"]}
    page = reporting.report(fitter, tmp_path / "report.html", title=label, sections=sections)
    parsed = Text((tmp_path / "report.html").read_text("utf-8"))
    assert "script" not in parsed.tags
    assert all(source.startswith("data:") for source in parsed.sources)
    n_unmeasured = ((ipw(cohort, label) > 0) & ~cohort["ok"]).sum()
    for expected in (
        f"kind[T.{label}]",
        f"strata of {label}",
        f"{n_unmeasured} (",
        "jackknife",
        "Breslow (1974)",
        "GLOBAL",
        "an SD of ",
        f"<h>{label}",
        "words & more",
        f"{fitter.hazard_ratios_.iloc[0]:.3f}",
    ):
        assert expected in parsed.text
    assert "Efron" not in parsed.text
    assert "<html" not in page._repr_html_()


def test_every_kind_of_fit_has_a_report(cohort):
    causes = competing_cohort()
    sets = draw_nested_case_control(cohort, "time", "event", 1, random_state=0)
    gappy = cohort.assign(z=cohort["z"].mask(cohort.index % 9 == 0))
    for fitter, data, options, cited in (
        (
            cc.CaseCohortKaplanMeierFitter(SIMPLE),
            cohort,
            {"group_col": "z"},
            "Kaplan and Meier (1958)",
        ),
        (cc.CaseCohortAalenJohansenFitter(SIMPLE), causes, {}, "Aalen and Johansen (1978)"),
        (
            cc.CaseCohortCompetingRisksFitter(SIMPLE, model="fine-gray"),
            causes,
            {"formula": "x"},
            "Fine and Gray (1999)",
        ),
        (
            cc.CaseCohortCoxFitter(cc.NestedCaseControl(set_col="set")),
            sets,
            {"formula": "x"},
            "Thomas (1977)",
        ),
        (
            cc.MultiplyImputed(FITTER, "z", n_imputations=2),
            gappy,
            {"formula": "z"},
            "Barnard and Rubin (1999)",
        ),
    ):
        assert cited in reporting.report(fitter.fit(data, "time", "event", **options))
    sieve = cc.CaseCohortIntervalCoxFitter(SIMPLE, cc.Linearization())
    sieve.fit(simulate_zhou(400, random_state=0), "lower", "upper", formula="z")
    assert "Cai (2017)" in reporting.report(sieve)


def test_added_tables_and_their_plots_say_what_they_show(cohort):
    fitter = cox(cohort, fit={"formula": "x + z"})
    risks = statistics.standardized_risk(fitter, cohort, "z", [0, 1], [1, 2, 3], band="time")
    groups = reporting.subgroups(fitter, cohort, "time", "event", "per_sd(x)", "z")
    dose = fitter.dose_response("x", [1], reference=0.25)
    gain = pd.Series({"gain": 0.5})
    page = reporting.report(fitter, sections={"More": [risks, groups, dose, gain]})
    for expected in (
        "<th>time</th>",
        "With 95% band over time.",
        "Cases are those sampled.",
        "against x = 0.25, with 95% simultaneous band",
    ):
        assert expected in page
    assert "<thead>" not in page.partition("simultaneous band")[2].partition("gain")[0]
    assert statistics.plot_standardized(risks).get_ylabel().endswith("with 95% band over time")
    assert reporting.plot_subgroups(groups).get_xlabel() == "Hazard ratio of per_sd(x)"


def test_the_methods_give_the_cohort_and_its_cases(cohort):
    assert f"a cohort of {len(cohort)}. " in reporting.report(cox(cohort))
    assert "sampled from a cohort" not in reporting.report(cox(cohort, WHOLE))
    half = cohort.assign(measured=cohort.index % 2 == 0)
    fitter = cox(half, cc.TwoPhase("measured", stratum_col="event"))
    assert f"by the weights had {cohort['event'].sum()} cases" in reporting.report(fitter)
