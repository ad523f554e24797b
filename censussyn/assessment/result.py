"""A finished assessment: storing it, and comparing several."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from censussyn.assessment import report, verdict
from censussyn.assessment.self_check import distorted_tables
from censussyn.errors import LimitExceeded
from censussyn.io import paths
from censussyn.io.paths import AnyPath
from censussyn.query.plotting import save
from censussyn.spec.model import LimitsSpec

FORMAT_VERSION = 1
_PANELS = (("true_match_rate", "k_marginal"), ("gain_over_guess", "s_pmse"))


@dataclass(frozen=True, repr=False)
class Assessment:
    """The disclosure risk and the utility of a release, as `assess` measured them.

    Printing it gives the main findings in words. It is confidential, as is its report.

    Attributes
    ----------
    findings : dict
        What `assessment.json` holds. `findings["headlines"]` has the figures that limits can be set on, and
        `findings["risk"]` and `findings["utility"]` have every measure.
    report : path
        The HTML report for a disclosure review board.
    passed : bool
        Whether every limit in the specification's `[assess]` table is met.
    """

    findings: verdict.Findings
    report: AnyPath

    @property
    def passed(self) -> bool:
        """Whether every limit in the specification's `[assess]` table is met. True if none is set to judge by."""
        return bool(self.findings["passed"])

    def enforce(self) -> None:
        """Raise an error unless every limit is met.

        Raises
        ------
        LimitExceeded
            If a limit is not met. The message names the limits but gives no figure, since an orchestrator may log it.
        """
        if not self.passed:
            broken = ", ".join(row["name"] for row in self.findings["limits"] if not row["met"])
            raise LimitExceeded(f"Limits in [assess] are not met: {broken}. See {self.report}")

    def __repr__(self) -> str:
        settings = self.findings["settings"]
        lines = [report.lead(self.findings), *(f"  - {sentence}" for sentence in report.verdict(self.findings))]
        for name in ("keys", "targets"):
            remark = " (chosen for you)" if name in settings["chosen_for_you"] else ""
            lines.append(f"{name.title()}{remark}: {', '.join(settings[name])}")
        return "\n".join([*lines, *(f"Advice: {text}" for text in self.findings["advice"]), f"Report: {self.report}"])

    def compare(self, *others: "Assessment", plot: str | os.PathLike[str] | None = None) -> pd.DataFrame:
        """Set the headline figures of several assessments side by side.

        Parameters
        ----------
        *others : Assessment
            The assessments to compare with this one, best made with the same keys and targets.
        plot : str or path, optional
            A `.png`, `.svg` or `.pdf` file in which to plot risk against utility.

        Returns
        -------
        pandas.DataFrame
            A row for each assessment: its `output` folder, each headline figure, `passed`, and a `note` if the keys or
            targets differ.
        """
        every = (self, *others)
        table = pd.DataFrame([one.findings["headlines"] for one in every], dtype=float)
        table.insert(0, "output", _short_names([one.report.parent for one in every]))
        alike = len({repr([one.findings["settings"][key] for key in ("keys", "targets")]) for one in every}) == 1
        table["passed"] = [one.passed for one in every]
        table["note"] = "" if alike else "the outputs were assessed with different keys or targets"
        table.loc[[alike and not one.findings["limits"] for one in every], "note"] = "no limits: nothing was judged"
        if plot is not None:
            _plot(table, plot)
        return table


def store_assessment(
    measured: verdict.Findings, manifest: dict[str, Any], limits: LimitsSpec, folder: AnyPath, other_intruder: bool
) -> Assessment:
    """Judge the measures against the limits, and write `assessment.json` and `report.html` in `folder`.

    With `other_intruder`, the keys or targets are not the run's own, and the files' names begin with `other-`.
    """
    findings: verdict.Findings = {"format_version": FORMAT_VERSION, **measured}
    findings["warnings"] = manifest["plan"]["warnings"]
    findings["disclosures"] = manifest["plan"].get("disclosures")  # an output of 0.3.0 has no list
    findings["settings"]["other_intruder"] = other_intruder
    findings["risk"]["recovered"] = manifest["plan"].get("recovered")  # an output of 0.3.0 has none
    findings["utility"]["traces"] = manifest.get("traces", {})
    findings["utility"]["fallbacks"] = manifest.get("fallbacks")  # an output of 0.3.0 has no count
    checks = manifest.get("self_check")  # an output of 0.3.0 has none
    findings["utility"]["self_check"] = (
        None if checks is None else {"checked": len(checks), "distorted": list(distorted_tables(checks))}
    )
    findings["headlines"] = verdict.headlines(findings)
    findings["limits"] = verdict.check_limits(findings["headlines"], limits)
    findings["passed"] = all(row["met"] for row in findings["limits"])
    findings["judged"] = bool(findings["limits"])
    findings["advice"] = list(verdict.advice(findings))
    text = json.dumps(findings, indent=2, ensure_ascii=False, allow_nan=False, default=lambda number: number.item())
    findings = json.loads(text)  # so that the result holds plain Python values, exactly as the file does
    prefix = "other-" if other_intruder else ""
    for name, data in (("assessment.json", text.encode()), ("report.html", report.page(findings))):
        paths.write(path := folder / f"{prefix}{name}", data)
        if isinstance(path, Path):
            path.chmod(0o600)
    return Assessment(findings, folder / f"{prefix}report.html")


def _short_names(folders: list[AnyPath]) -> list[str]:
    """The runs' folders, without the parents that they share. URLs stay whole."""
    names = [str(folder).removesuffix("/confidential") for folder in folders]
    if any("://" in name for name in names):
        return names
    shared = os.path.commonpath([name.rpartition("/")[0] for name in names]).rstrip("/")
    return [name[len(shared) + 1 :] for name in names]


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
