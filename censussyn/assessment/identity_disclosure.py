"""Identity disclosure: what an intruder who knows a person's keys (quasi-identifiers) learns.

Identification follows Reiter and Mitra (2009). In each copy, each of the N records that match a person's keys scores
1/N, and the intruder picks the record with the top mean score. That gives the expected match risk and the true and
false match rates. Also measured are uniqueness on the keys, replicated uniques (repU: people unique in both the census
and the release) and DiSCO (people whose matches in the release all have their true value of a target column).

Selection by `count` gives the intruder one more key: a rare person is among the records that vary between the copies,
and anyone else is among those that don't.

The people looked for are a random sample of the released records and another of the census, each of bounded size.
They are matched against every record.
"""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from censussyn.assessment.attribute_disclosure import add_sums
from censussyn.assessment.linking import FILES, Case, Linked
from censussyn.assessment.matching import ExactKeys, NearKeys, TopMatches, Values
from censussyn.assessment.scales import Scale
from censussyn.spec.columns import Column

PEOPLE = 30_000
ALL_KEYS, UNCHANGED_KEYS = "identification", "identification_by_unchanged_keys"
WITH_RARITY = {ALL_KEYS: "identification_with_rarity", UNCHANGED_KEYS: "identification_by_unchanged_keys_and_rarity"}
WAYS = {
    ALL_KEYS: "",
    UNCHANGED_KEYS: ", by the unchanged keys",
    WITH_RARITY[ALL_KEYS]: ", and who is rare",
    WITH_RARITY[UNCHANGED_KEYS]: ", by the unchanged keys and who is rare",
}
"""What an intruder may match on, with the report's words for it."""
RARE = "count()"
_RARITY = Scale.of(Column(RARE, "category", ("no", "yes")), np.zeros(1))
_MIN_GROUP, _GROUPS_SHOWN = 20, 6
# `Linked.in_files` puts the two baselines after the copies.
_ORIGINAL, _GUESS = -2, -1
_ROWS_OF_FILES = slice(_ORIGINAL), slice(_ORIGINAL, _GUESS), slice(_GUESS, None)

Scores = dict[tuple[str, bool, str], TopMatches]
"""By the keys used, whether the intruder knows who was sampled, and the file."""


class GroupRisk(TypedDict):
    column: str
    group: str
    people: int
    true_match_rate: float


@dataclass(frozen=True, repr=False)
class People:
    """Those whom the intruder looks for: their record numbers, true values, and whether any value is replaced."""

    numbers: np.ndarray
    values: dict[str, np.ndarray]
    selected: np.ndarray

    @classmethod
    def of(cls, numbers: np.ndarray, truth: Values, selected: np.ndarray, among: int, case: Case) -> "People":
        """Those of a block who fall in a sample of about `PEOPLE` out of `among`, and have no gap in a key."""
        tried = case.model_set.stream.child("assess", "people").uniforms(numbers)[0] < PEOPLE / among
        tried &= ~np.isnan([truth[name] for name in case.settings.keys]).any(axis=0)
        return cls(numbers[tried], {name: values[tried] for name, values in truth.items()}, selected[tried])

    def __add__(self, other: "People") -> "People":
        values = {name: np.append(own, other.values[name]) for name, own in self.values.items()}
        return People(np.append(self.numbers, other.numbers), values, np.append(self.selected, other.selected))


@dataclass(frozen=True, repr=False)
class MatchCounts:
    """How many records match each key, in each file."""

    exact: np.ndarray
    near: dict[str, np.ndarray]
    """With numbers matched within their tolerance: in each of the `WAYS`."""
    extremes: dict[str, np.ndarray]
    """For each target, its greatest value and the negative of its least among the matching records."""

    def __add__(self, other: "MatchCounts") -> "MatchCounts":
        extremes = {name: np.maximum(own, other.extremes[name]) for name, own in self.extremes.items()}
        return MatchCounts(self.exact + other.exact, add_sums(self.near, other.near), extremes)


class Intruder:
    """Looks for people by their keys: one pass counts the matches, and a second scores the records."""

    def __init__(self, sampled: People, from_census: People, case: Case) -> None:
        self.sampled, self.from_census, keys = sampled, from_census, case.settings.keys
        both = (sampled + from_census).values
        self.exact, ways = ExactKeys(keys, both), {ALL_KEYS: [case.scales[name] for name in keys]}
        # The release says which columns are replaced, and matching on those can only mislead.
        if 0 < len(unchanged := case.settings.unchanged_keys) < len(keys):
            ways[UNCHANGED_KEYS] = [case.scales[name] for name in unchanged]
        if case.settings.replaced_if_rare:
            ways |= {WITH_RARITY[way]: [*scales, _RARITY] for way, scales in ways.items()}
        self.near = {way: NearKeys(scales, both) for way, scales in ways.items()}
        # A target that is also a key is looked for with the other keys.
        others = {target: [name for name in keys if name != target] for target in case.settings.targets}
        self.disco_keys = {target: ExactKeys(names, from_census.values) for target, names in others.items() if names}
        self._sampled_count = len(sampled.numbers)

    def _count_near(self, files: Values) -> dict[str, np.ndarray]:
        return {way: near.counts(near.places(files)) for way, near in self.near.items()}

    def count_census(self, truth: Values) -> MatchCounts:
        rows = {name: truth[name][None] for name in (*self.exact.names, RARE)}
        return MatchCounts(self.exact.counts(rows), self._count_near(rows), {})

    def count_release(self, linked: Linked, case: Case) -> MatchCounts:
        every = {name: linked.in_files(case, name) for name in self.sampled.values if name != RARE}
        some = {name: values[[*case.some_copies, _ORIGINAL, _GUESS]] for name, values in every.items()}
        extremes = {target: keys.extremes(some, some[target]) for target, keys in self.disco_keys.items()}
        return MatchCounts(self.exact.counts(some), self._count_near(every | {RARE: linked.rare}), extremes)

    def score(self, linked: Linked, case: Case, released: MatchCounts, census: MatchCounts) -> Scores:
        """Each match scores 1/N. An intruder who doesn't know who was sampled counts N in the census too."""
        files = {name: linked.in_files(case, name) for name in self.exact.names} | {RARE: linked.rare}
        order = np.argsort(self.sampled.numbers)
        mine = np.flatnonzero(np.isin(linked.numbers, self.sampled.numbers))
        people = order[np.searchsorted(self.sampled.numbers, linked.numbers[mine], sorter=order)]
        found = {}
        for way, near in self.near.items():
            places, owners = near.places(files), np.full(len(linked.numbers), -1)
            owners[mine] = near.of_person[people]
            for name, copies in zip(FILES, _ROWS_OF_FILES, strict=True):
                for knows in (True, False):
                    among = np.maximum(released.near[way][:, copies], 1 if knows else np.maximum(census.near[way], 1))
                    found[way, knows, name] = near.best(places[:, copies], 1 / among, owners)
        return found

    def _chance_of_true_match(self, best: TopMatches, way: str) -> tuple[np.ndarray, np.ndarray]:
        """For each sampled person: the chance that their record is the one picked, and whether one alone is on top."""
        keys = self.near[way].of_person[: self._sampled_count]
        return best.among_top(keys) / np.maximum(best.ties[keys], 1), best.ties[keys] == 1

    def _identification(self, best: TopMatches, way: str, knows: bool, case: Case) -> dict[str, float | None]:
        chance, single = self._chance_of_true_match(best, way)
        # The number of records that each person looked for stands for.
        weight, census_weight = (max(1, total / PEOPLE) for total in (case.release.records, case.census.records))
        right, picks, people = weight * (chance == 1).sum(), weight * single.sum(), weight * len(chance)
        if not knows:
            census_keys = self.near[way].of_person[self._sampled_count :]
            picks = max(right, census_weight * (best.ties[census_keys] == 1).sum())
            people = census_weight * len(self.from_census.numbers)
        return {
            "expected_match_risk": weight * chance.sum(),
            "expected_match_rate": _ratio(weight * chance.sum(), people),
            "true_match_rate": _ratio(right, people),
            "false_match_rate": _ratio(picks - right, picks),
        }

    def _identifications(self, best: Scores, way: str, knows: bool, case: Case) -> dict[str, object]:
        """With nothing replaced no record varies, so there the intruder can't tell which are rare."""
        plain = next((plain for plain, its in WITH_RARITY.items() if its == way), way)
        ways = {name: plain if name == "nothing_replaced" else way for name in FILES}
        return {name: self._identification(best[its, knows, name], its, knows, case) for name, its in ways.items()}

    def _disco(self, target: str, released: MatchCounts, case: Case) -> dict[str, float | None]:
        truth, scale = self.from_census.values[target], case.scales[target]
        high, low = released.extremes[target][..., self.disco_keys[target].of_person]
        disclosed = scale.close(high, truth) & scale.close(-low, truth)
        return _by_file(disclosed[:, ~np.isnan(truth)])

    def findings(self, released: MatchCounts, census: MatchCounts, best: Scores, case: Case) -> dict[str, object]:
        in_census, in_files = census.exact[0, self.exact.of_person] == 1, released.exact[:, self.exact.of_person] == 1
        sampled, from_census = slice(self._sampled_count), slice(self._sampled_count, None)
        situations = {"knows_who_was_sampled": True} | ({} if case.model_set.is_survey else {"does_not_know": False})
        found = [self._chance_of_true_match(best[way, True, "release"], way)[0] == 1 for way in self.near]
        return {
            "people_tried": {"sampled": self._sampled_count, "census": len(self.from_census.numbers)},
            "uniqueness": {
                "census": _share(in_census[from_census]),
                "sample": _share(in_files[_ORIGINAL, sampled]),
                "sample_and_census": _share(in_files[_ORIGINAL, sampled] & in_census[sampled]),
            },
            **{
                way: {label: self._identifications(best, way, knows, case) for label, knows in situations.items()}
                for way in self.near
            },
            "rep_u": _by_file(in_files[:, from_census] & in_census[from_census]),
            "disco": {target: self._disco(target, released, case) for target in self.disco_keys},
            "groups": self._riskiest_groups(max(found, key=np.sum), case),
        }

    def _riskiest_groups(self, found: np.ndarray, case: Case) -> list[GroupRisk]:
        """The groups of people with the highest true match rates."""
        groupings = [("replaced", ["no"], self.sampled.selected.astype(int))] if self.sampled.selected.any() else []
        for name in case.settings.keys:
            groupings.append((name, case.scales[name].names, case.scales[name].groups(self.sampled.values[name])))
        rows: list[GroupRisk] = [
            {"column": name, "group": label, "people": int(people), "true_match_rate": hits / people}
            for name, labels, codes in groupings
            for label, people, hits in zip(labels, np.bincount(codes), np.bincount(codes, found), strict=False)
            if people >= _MIN_GROUP and hits
        ]
        return sorted(rows, key=lambda row: -row["true_match_rate"])[:_GROUPS_SHOWN]


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def _share(flags: np.ndarray) -> float | None:
    return _ratio(flags.sum(), flags.size)


def _by_file(flags: np.ndarray) -> dict[str, float | None]:
    return dict(zip(FILES, map(_share, (flags[:_ORIGINAL], flags[_ORIGINAL], flags[_GUESS])), strict=True))
