"""What someone who knows a person's keys learns: uniqueness, identification, repU and DiSCO.

The people tried are a random sample of the released records and another of the census, each of bounded size. They
are matched against every record.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from censussyn.assessment.attribute_disclosure import add_sums
from censussyn.assessment.linking import FILES, Case, Linked
from censussyn.assessment.matching import Best, ExactKeys, NearKeys, Values

PEOPLE = 30_000
ALL_KEYS, UNCHANGED_KEYS = "identification", "identification_by_unchanged_keys"
_MIN_GROUP, _GROUPS_SHOWN = 20, 6

Scores = dict[tuple[str, bool, str], Best]
"""By the keys used, whether the intruder knows who was sampled, and the file."""


@dataclass(frozen=True, repr=False)
class People:
    numbers: np.ndarray
    values: dict[str, np.ndarray]
    selected: np.ndarray

    @classmethod
    def of(cls, numbers: np.ndarray, truth: Values, selected: np.ndarray, among: int, case: Case) -> "People":
        """Some of those whose keys are all known."""
        tried = case.model_set.stream.child("assess", "people").uniforms(numbers)[0] < PEOPLE / among
        tried &= ~np.isnan([truth[name] for name in case.settings.keys]).any(axis=0)
        return cls(numbers[tried], {name: values[tried] for name, values in truth.items()}, selected[tried])

    def __add__(self, other: "People") -> "People":
        values = {name: np.append(own, other.values[name]) for name, own in self.values.items()}
        return People(np.append(self.numbers, other.numbers), values, np.append(self.selected, other.selected))


@dataclass(frozen=True, repr=False)
class Counts:
    """Each has a row or a column for each file."""

    exact: np.ndarray
    near: dict[str, np.ndarray]
    extremes: dict[str, np.ndarray]

    def __add__(self, other: "Counts") -> "Counts":
        extremes = {name: np.maximum(own, other.extremes[name]) for name, own in self.extremes.items()}
        return Counts(self.exact + other.exact, add_sums(self.near, other.near), extremes)


class Intruder:
    def __init__(self, sampled: People, anyone: People, case: Case) -> None:
        self.sampled, self.anyone, keys = sampled, anyone, case.settings.keys
        both = (sampled + anyone).values
        self.exact, self.near = ExactKeys(keys, both), {ALL_KEYS: NearKeys([case.scales[name] for name in keys], both)}
        # The release says which columns are replaced, and matching on those can only mislead.
        if 0 < len(unchanged := case.settings.unchanged_keys) < len(keys):
            self.near[UNCHANGED_KEYS] = NearKeys([case.scales[name] for name in unchanged], both)
        # A target that is also a key is looked for with the other keys.
        others = {target: [name for name in keys if name != target] for target in case.settings.targets}
        self.pointing = {target: ExactKeys(names, anyone.values) for target, names in others.items() if names}
        self._first = len(sampled.numbers)

    def _count_near(self, files: Values) -> dict[str, np.ndarray]:
        return {way: near.counts(near.places(files)) for way, near in self.near.items()}

    def count_census(self, truth: Values) -> Counts:
        rows = {name: truth[name][None] for name in self.exact.names}
        return Counts(self.exact.counts(rows), self._count_near(rows), {})

    def count_release(self, linked: Linked, case: Case) -> Counts:
        every = {name: linked.in_files(case, name) for name in self.sampled.values}
        some = {name: values[[*case.some_copies, -2, -1]] for name, values in every.items()}
        extremes = {target: keys.extremes(some, some[target]) for target, keys in self.pointing.items()}
        return Counts(self.exact.counts(some), self._count_near(every), extremes)

    def score(self, linked: Linked, case: Case, released: Counts, census: Counts) -> Scores:
        files = {name: linked.in_files(case, name) for name in self.exact.names}
        order = np.argsort(self.sampled.numbers)
        mine = np.flatnonzero(np.isin(linked.numbers, self.sampled.numbers))
        people = order[np.searchsorted(self.sampled.numbers, linked.numbers[mine], sorter=order)]
        found = {}
        for way, near in self.near.items():
            places, owners = near.places(files), np.full(len(linked.numbers), -1)
            owners[mine] = near.of_person[people]
            for name, copies in zip(FILES, (slice(-2), slice(-2, -1), slice(-1, None)), strict=True):
                for knows in (True, False):
                    among = np.maximum(released.near[way][:, copies], 1 if knows else np.maximum(census.near[way], 1))
                    found[way, knows, name] = near.best(places[:, copies], 1 / among, owners)
        return found

    def _right(self, best: Best, way: str) -> tuple[np.ndarray, np.ndarray]:
        """For each sampled person: the chance of picking their record from the top ones, and whether one is on top."""
        keys = self.near[way].of_person[: self._first]
        return best.among_top(keys) / np.maximum(best.ties[keys], 1), best.ties[keys] == 1

    def _identification(self, best: Best, way: str, knows: bool, case: Case) -> dict[str, float | None]:
        chance, single = self._right(best, way)
        # The records that each person tried stands for.
        each, anyone = (max(1, total / PEOPLE) for total in (case.release.records, case.census.records))
        right, picks, people = each * (chance == 1).sum(), each * single.sum(), each * len(chance)
        if not knows:
            picks = max(right, anyone * (best.ties[self.near[way].of_person[self._first :]] == 1).sum())
            people = anyone * len(self.anyone.numbers)
        return {
            "expected_match_risk": each * chance.sum(),
            "expected_match_rate": _ratio(each * chance.sum(), people),
            "true_match_rate": _ratio(right, people),
            "false_match_rate": _ratio(picks - right, picks),
        }

    def _disco(self, target: str, released: Counts, case: Case) -> dict[str, float | None]:
        truth, scale = self.anyone.values[target], case.scales[target]
        high, low = released.extremes[target][..., self.pointing[target].of_person]
        points = scale.close(high, truth) & scale.close(-low, truth)
        return _by_file(points[:, ~np.isnan(truth)])

    def findings(self, released: Counts, census: Counts, best: Scores, case: Case) -> dict[str, Any]:
        in_census, in_files = census.exact[0, self.exact.of_person] == 1, released.exact[:, self.exact.of_person] == 1
        sampled, anyone = slice(self._first), slice(self._first, None)
        situations = {"knows_who_was_sampled": True} | ({} if case.model_set.is_survey else {"does_not_know": False})
        found = [self._right(best[way, True, "release"], way)[0] == 1 for way in self.near]
        return {
            "people_tried": {"sampled": self._first, "census": len(self.anyone.numbers)},
            "uniqueness": {
                "census": _share(in_census[anyone]),
                "sample": _share(in_files[-2, sampled]),
                "sample_and_census": _share(in_files[-2, sampled] & in_census[sampled]),
            },
            **{
                way: {
                    label: {name: self._identification(best[way, knows, name], way, knows, case) for name in FILES}
                    for label, knows in situations.items()
                }
                for way in self.near
            },
            "rep_u": _by_file(in_files[:, anyone] & in_census[anyone]),
            "disco": {target: self._disco(target, released, case) for target in self.pointing},
            "groups": self._riskiest(max(found, key=np.sum), case),
        }

    def _riskiest(self, found: np.ndarray, case: Case) -> list[dict[str, Any]]:
        groups = {("replaced", "no"): ~self.sampled.selected} if self.sampled.selected.any() else {}
        for name in case.settings.keys:
            codes = case.scales[name].groups(self.sampled.values[name])
            groups |= {(name, label): codes == code for code, label in enumerate(case.scales[name].names)}
        rows = [
            {"column": name, "group": label, "people": int(members.sum()), "true_match_rate": found[members].mean()}
            for (name, label), members in groups.items()
            if members.sum() >= _MIN_GROUP and found[members].any()
        ]
        return sorted(rows, key=lambda row: -row["true_match_rate"])[:_GROUPS_SHOWN]


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def _share(flags: np.ndarray) -> float | None:
    return _ratio(flags.sum(), flags.size)


def _by_file(flags: np.ndarray) -> dict[str, float | None]:
    return dict(zip(FILES, map(_share, (flags[:-2], flags[-2], flags[-1])), strict=True))
