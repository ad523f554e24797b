"""A finished assessment: storing it, and comparing several."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from censussyn.assessment import report, verdict
from censussyn.errors import LimitExceeded
from censussyn.io import paths
from censussyn.io.paths import AnyPath
from censussyn.query.plotting import save
from censussyn.spec.model import LimitsSpec

FORMAT_VERSION = 1
_PANELS = (("true_match_rate", "k_marginal"), ("gain_over_guess", "s_pmse"))


@dataclass(frozen=True, repr=False)
class Assessment:
    findings: dict[str, Any]
    """What `assessment.json` holds."""
    report: AnyPath
    """The page for a board."""

    @classmethod
    def stored(
        cls,
        measured: dict[str, Any],
        manifest: dict[str, Any],
        limits: LimitsSpec,
        folder: AnyPath,
        other_intruder: bool,
    ) -> "Assessment":
        findings: dict[str, Any] = (
            {"format_version": FORMAT_VERSION} | measured | {"warnings": manifest["plan"]["warnings"]}
        )
        findings["settings"]["other_intruder"], prefix = other_intruder, "other-" * other_intruder
        findings["utility"]["traces"] = manifest.get("traces", {})
        findings["headlines"] = verdict.headlines(findings)
        findings["limits"] = verdict.check_limits(findings["headlines"], limits)
        findings["passed"] = all(row["met"] for row in findings["limits"])
        findings["advice"] = list(verdict.advice(findings))
        text = json.dumps(findings, indent=2, ensure_ascii=False, allow_nan=False, default=lambda number: number.item())
        findings = json.loads(text)
        for name, data in (("assessment.json", text.encode()), ("report.html", report.page(findings))):
            paths.write(path := folder / f"{prefix}{name}", data)
            if isinstance(path, Path):
                path.chmod(0o600)
        return cls(findings, folder / f"{prefix}report.html")

    @property
    def passed(self) -> bool:
        return bool(self.findings["passed"])

    def enforce(self) -> None:
        """Its message names the limits alone, since an orchestrator's server keeps it."""
        if not self.passed:
            broken = ", ".join(row["name"] for row in self.findings["limits"] if not row["met"])
            raise LimitExceeded(f"Limits in [assess] are not met: {broken}. See {self.report}")

    def __repr__(self) -> str:
        settings = self.findings["settings"]
        lines = [report.lead(self.findings), *(f"  - {sentence}" for sentence in report.verdict(self.findings))]
        for name in ("keys", "targets"):
            remark = " (chosen for you)" * (name in settings["chosen_for_you"])
            lines.append(f"{name.title()}{remark}: {', '.join(settings[name])}")
        return "\n".join([*lines, *(f"Advice: {text}" for text in self.findings["advice"]), f"Report: {self.report}"])

    def compare(self, *others: "Assessment", plot: str | os.PathLike[str] | None = None) -> pd.DataFrame:
        """The headline figures, a row for each output. Given a file's name, it also plots risk against utility."""
        every = (self, *others)
        names = [str(one.report.parent).removesuffix("/confidential") for one in every]
        start = len(os.path.commonpath([name.rpartition("/")[0] for name in names]).rstrip("/")) + 1
        start *= all("://" not in name for name in names)
        table = pd.DataFrame([one.findings["headlines"] for one in every], dtype=float)
        table.insert(0, "output", [name[start:] for name in names])
        alike = len({repr([one.findings["settings"][key] for key in ("keys", "targets")]) for one in every}) == 1
        table["passed"] = [one.passed for one in every]
        table["note"] = "" if alike else "the outputs were assessed with different keys or targets"
        if plot is not None:
            _plot(table, plot)
        return table


def _plot(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter

    figure = Figure((11, 5), layout="constrained")
    for ax, (risk, utility) in zip(figure.subplots(1, 2), _PANELS, strict=True):
        ax.scatter(table[utility], table[risk], color="#1f5a8a")
        for name, x, y in table[["output", utility, risk]].dropna().to_numpy():
            ax.annotate(name, (x, y), (5, 5), textcoords="offset points", parse_math=False)
        ax.set_xlabel(verdict.HEADLINES[utility].words)
        ax.set_ylabel(verdict.HEADLINES[risk].words, fontsize=9)
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        ax.xaxis.set_inverted(utility == "s_pmse")
        ax.margins(0.2)
        ax.grid(alpha=0.3)
    figure.suptitle("Risk against utility: lower and further right is better")
    save(figure, path)
