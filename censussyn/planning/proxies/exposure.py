"""How exposed one replaced column is, as a refusal or warnings, and as one figure for the gate."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from censussyn.ingest.findings import Findings
from censussyn.planning.proxies.clues import Clue
from censussyn.planning.proxies.ranks import MarkedTail
from censussyn.planning.proxies.scoring import Recovery

_WORTH_A_WARNING, _IF_SHARP = 0.1, 0.02
_MIN_RECORDS = 5
_NAMED = 12


@dataclass(frozen=True, repr=False)
class Exposure:
    name: str
    singles: list[Recovery]
    formulas: list[Recovery]
    together: Recovery
    """A tree's."""
    certain: int
    """The tree's hits in leaves that hold one value."""
    deduced: Recovery | None
    total: Recovery | None
    """Of the sum over each household, if nearly all of those are recovered."""
    tail: MarkedTail | None
    order: tuple[int, int] | None

    @property
    def share(self) -> float:
        """The greatest share of the selected records recovered beyond a blind guess, or of a tail that is marked."""
        found = [*self.singles, *self.formulas, self.together, *filter(None, [self.deduced])]
        return max(0.0, self.tail.share if self.tail else 0.0, *(each.score.gain for each in found))

    def report(self, findings: Findings) -> None:
        if refusal := self._refusal():
            findings.add_problem(refusal, key="synthesize.columns")
            return
        # Ordinary prediction is no leak in itself, so it is left to `max_recovered`.
        if guessed := self._guessed():
            findings.warnings.append(guessed)
        for warning in self._warnings():
            findings.add_disclosure(warning)

    def _refusal(self) -> str | None:
        found = [each for each in self.singles if each.determined]
        found = [each for each in found if not each.clues[0].of_household] or found[:1]
        others = (*_simplest_first(self.formulas), self.deduced, self.total, self.together)
        found = found or [each for each in others if each and each.determined][:1]
        if not found:
            return None
        clues, score = [clue for each in found for clue in each.clues], found[0].score
        what = "households' totals" if found[0] is self.total else "records"
        names = ", ".join(dict.fromkeys(repr(clue.sources[0]) for clue in clues))
        return (
            f"{self.name!r} is determined by {_words(clues, len(clues))}, which would give its true values away: "
            f"{score.right:,} of the {score.tried:,} {what} tried were recovered. Replace or leave out what gives "
            f"it away, or accept the disclosure by listing {names} under synthesize.allow_proxies."
        )

    def _warnings(self) -> Iterator[str]:
        if formula := next(filter(self._is_notable, _simplest_first(self.formulas)), None):
            score = formula.score
            yield (
                f"{self.name!r} can partly be computed from {_words(formula.clues)}: that comes close to the true "
                f"value for {score.right:,} of {score.tried:,} held-out records, and a blind guess for {score.blind:,}."
            )
        if self.deduced and (count := self.deduced.score.right - self.deduced.score.blind) >= _MIN_RECORDS:
            yield (
                f"{self.name!r} can be deduced from {_words(self.deduced.clues)} for {count:,} of "
                f"{self.deduced.score.tried:,} selected records tried, whose copies must then hold the true value."
            )
        if self.total:
            yield (
                f"Each household's total of {self.name!r} can be computed from {_words(self.total.clues)}, for "
                f"{self.total.score.right:,} of {self.total.score.tried:,} held-out households."
            )
        if self.tail:
            yield (
                f"{self.tail.clue.words} marks {self.tail.words} of {self.name!r}: it picks out {self.tail.marked:,} "
                f"of the {self.tail.size:,} such records tried, and few others. Coarsen it before the run."
            )
        if self.order:
            yield (
                f"Members are listed in the order of their true {self.name!r}, in {self.order[0]:,} of "
                f"{self.order[1]:,} pairs tried, and the release keeps that order. Shuffle them in the input."
            )

    def _is_notable(self, formula: Recovery) -> bool:
        """Whether it is more than the correlation that any model would find."""
        least = _IF_SHARP if formula.sharp else max(self.together.score.gain, 0) + _WORTH_A_WARNING
        return formula.score.gain >= least and formula.score.right - formula.score.blind >= _MIN_RECORDS

    def _guessed(self) -> str | None:
        score, clauses = self.together.score, []
        if score.gain >= _WORTH_A_WARNING or score.blind > score.tried / 2:
            clauses.append(f"the unchanged columns give the value of {score.right:,}")
        best = max(self.singles, key=lambda each: each.score.gain, default=None)
        if best and best.score.gain >= _WORTH_A_WARNING:
            clauses.append(f"{best.clues[0].words} alone gives that of {best.score.right:,}")
        if self.certain >= _WORTH_A_WARNING / 10 * score.tried:
            clauses.append(f"{self.certain:,} fall in donor pools that hold only their own value")
        if not clauses:
            return None
        return (
            f"{self.name!r} can partly be guessed. Of {score.tried:,} held-out records, "
            f"{score.blind:,} have its commonest value; {'; '.join(clauses)}."
        )


def _simplest_first(formulas: list[Recovery]) -> list[Recovery]:
    """Best first, where each further clue must earn its place."""
    return sorted(formulas, key=lambda each: 0.002 * len(each.clues) - each.score.gain)


def _words(clues: Sequence[Clue], most: int = _NAMED) -> str:
    words = list(dict.fromkeys(clue.words for clue in clues))
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")
