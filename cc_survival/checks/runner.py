"""Warn of findings, and keep them. No other module of the package raises a warning."""

import inspect
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from cc_survival.checks.registry import CHECKS
from cc_survival.fits.findings import Finding

_PACKAGE_FOLDER = str(Path(__file__).parent.parent / "_")[:-1]


def warn_of(findings: Iterable[Finding]) -> None:
    """Raise a warning for each finding, pointing at the line that called the package."""
    for finding in findings:
        entry = CHECKS[finding.code]
        if not entry.is_on:  # it may have been found earlier, or in a worker
            continue
        frame = inspect.currentframe()
        level = 1
        while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
            frame = frame.f_back
            level += 1
        warnings.warn(finding.message, entry.category, stacklevel=level)


class FindingLog:
    """The findings of one fit. Unless it is `quiet`, it warns of each as soon as it is found.

    Warning at once matters when a later step fails, since the finding is often the cause.
    """

    def __init__(self, quiet: bool = False) -> None:
        self.findings: list[Finding] = []
        self._quiet = quiet

    def add(self, findings: Iterable[Finding]) -> None:
        """Keep those of some findings that are new."""
        for finding in findings:
            if finding not in self.findings:
                self.findings.append(finding)
                if not self._quiet:
                    warn_of([finding])


def merged(findings_of_each: Sequence[Sequence[Finding]], what: str) -> list[Finding]:
    """Return each fault of many fits once, and say how many of those `what` had it.

    Findings are of one fault if their code and columns are the same, though their figures differ.
    """
    first: dict[tuple[str, tuple[object, ...]], list[Finding]] = {}
    n_fits: Counter[tuple[str, tuple[object, ...]]] = Counter()
    for findings in findings_of_each:
        by_fault: dict[tuple[str, tuple[object, ...]], list[Finding]] = {}
        for finding in findings:
            by_fault.setdefault((finding.code, finding.columns), []).append(finding)
        n_fits.update(by_fault.keys())
        first |= {fault: found for fault, found in by_fault.items() if fault not in first}
    total = len(findings_of_each)
    result = []
    for fault, found in first.items():
        share = "" if n_fits[fault] == total else f" (In {n_fits[fault]} of {total} {what}.)"
        result += [finding._replace(message=finding.message + share) for finding in found]
    return result
