"""The tables and keys of a release specification."""

import math
import re
from datetime import date
from typing import Annotated, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PrivateAttr, field_serializer, model_validator

from censussyn.spec.columns import CATEGORICAL, MAX_CLUSTERS, MAX_LEVELS, ColumnType, label_of
from censussyn.spec.days import date_text, day_of
from censussyn.spec.queries import Query

MAX_COLUMNS = 2_000
MAX_COPIES = 1_000
_LIMITS = ("min", "max", "top_code", "bottom_code")


def _as_label(value: object) -> object:
    return label_of(value) if isinstance(value, int | float | str | date) else value


def _as_list(value: object) -> object:
    return list(value) if isinstance(value, list | tuple) else [value]


Labels = Annotated[list[Annotated[str, BeforeValidator(_as_label)]], BeforeValidator(_as_list)]
Names = Annotated[list[str], BeforeValidator(_as_list)]
Count = Annotated[int, Field(ge=1)]
Share = Annotated[float, Field(ge=0, le=1)]
Amount = Annotated[float, Field(ge=0)]
Method = str
"""A built-in model's name or a plug-in's, so it is checked with the data."""


class SpecTable(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


class PositionSpec(SpecTable):
    start: Count
    end: Count
    decimals: Annotated[int, Field(ge=0, le=20)] = 0

    @model_validator(mode="before")
    @classmethod
    def _from_pair(cls, value: object) -> object:
        if isinstance(value, dict | cls):
            return value
        if not isinstance(value, list | tuple) or len(value) != 2:
            raise ValueError("give the first and last position, such as [3, 5]")
        return {"start": value[0], "end": value[1]}

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.end < self.start:
            raise ValueError("the second number is the last position, not the width, so it can't be below the first")
        return self


class InputSpec(SpecTable):
    path: str | None = None
    missing: Labels = []
    names: Names | None = None
    encoding: str | None = None
    delimiter: Annotated[str, Field(pattern=r"^[\t -~]$")] | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    codebook: str | None = None
    layout: dict[str, PositionSpec] | None = None


class ColumnSpec(SpecTable):
    type: ColumnType
    description: str = ""
    format: str | None = None
    release: bool = True
    min: float | str | None = None
    max: float | str | None = None
    top_code: float | None = None
    bottom_code: float | None = None
    pool_below: Count | None = None
    min_population: Count | None = None
    universe: str | None = None
    derive: str | dict[str, str] | None = None
    nested_in: str | None = None
    predictors: Names | None = None
    within: Names = []
    transform: Literal["log", "rank"] | None = None
    levels: Labels | None = None
    missing: Labels = []
    not_applicable: Labels = []
    impute: Method | None = None
    synthesize: Method | None = None

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and highest value that constant bounds, and top and bottom codes, allow."""
        lows, highs = (
            [x for x in pair if isinstance(x, int | float)]
            for pair in ((self.min, self.bottom_code), (self.max, self.top_code))
        )
        return max(lows, default=-math.inf), min(highs, default=math.inf)

    @property
    def derivations(self) -> list[str]:
        """The texts of a derived column's expression or conditions."""
        if isinstance(self.derive, dict):
            return list(self.derive.values())
        return [self.derive] if self.derive else []

    @property
    def groups(self) -> list[str]:
        """The columns within whose levels this one is modelled."""
        return [*([self.nested_in] if self.nested_in else []), *self.within]

    @model_validator(mode="before")
    @classmethod
    def _from_type_alone(cls, value: object) -> object:
        return {"type": value} if isinstance(value, str) else value

    @model_validator(mode="before")
    @classmethod
    def _dates_as_days(cls, value: object) -> object:
        if not isinstance(value, dict) or value.get("type") != "date":
            return value
        days = {}
        for key in _LIMITS:
            limit = value.get(key)
            if (day := day_of(limit.strip("'") if isinstance(limit, str) else limit)) is not None:
                days[key] = day
            elif isinstance(limit, int | float) or (isinstance(limit, str) and re.fullmatch(r"[-\d./' ]+", limit)):
                raise ValueError(f'the {key} of a date is written like "2001-05-17"')
        return value | days

    @field_serializer(*_LIMITS)
    def _days_as_dates(self, limit: float | str | None) -> float | str | None:
        return date_text(limit) if self.type == "date" and isinstance(limit, float) else limit

    @model_validator(mode="after")
    def _format_is_a_date_s(self) -> Self:
        if self.format is None:
            return self
        if self.type != "date":
            raise ValueError(f'format does not apply to the type "{self.type}"')
        codes = re.findall("%(.?)", self.format)
        if not (set(codes) & set("Yy") and set(codes) & set("mbBj")) or set(codes) - set("YymbBdjaAHIMSfpz"):
            raise ValueError('format needs a year and a month, as in "%d.%m.%Y" or "%b %d, %Y"')
        if len(set(codes)) < len(codes):
            raise ValueError("format has a part twice")
        if "y" in codes and self.bounds[1] == math.inf:
            raise ValueError("a two-digit year has no century. Give the latest possible date as max")
        return self

    @model_validator(mode="after")
    def _fits_type(self) -> Self:
        misplaced = (
            ("min", "max", "top_code", "bottom_code", "transform")
            if self.type in CATEGORICAL
            else ("levels", "pool_below", "min_population", "nested_in")
        )
        for key in self.model_fields_set.intersection(misplaced):
            raise ValueError(f'{key} does not apply to the type "{self.type}"')
        if self.pool_below and self.type == "ordinal":
            raise ValueError("pooled labels would have no place in the order. Use derive to merge neighbouring levels")
        if self.levels and len(set(self.levels)) < len(self.levels):
            raise ValueError("a level is listed twice")
        if self.bounds[0] > self.bounds[1]:
            raise ValueError("min is above max")
        if self.derive is not None:
            if isinstance(self.derive, dict) != (self.type in CATEGORICAL) or not self.derive:
                raise ValueError(
                    "derive is an expression for a number, and a table of labels and conditions for a category"
                )
            for key in self.model_fields_set - {"type", "derive", "description", "release", "min_population"}:
                raise ValueError(f"a derived column is computed, so {key} does not apply. Use an edit rule to bound it")
        return self


class ImputeSpec(SpecTable):
    """Steps 1 and 2: `m1` draws of the parameters, and `m2` imputations of the missing values for each."""

    m1: Count = 5
    m2: Count = 3
    method: Method = "cart"
    sweeps: Annotated[int, Field(ge=1, le=1_000)] = 5
    min_leaf: Count = 10
    use_hidden: bool = True


class SynthesizeSpec(SpecTable):
    """Step 3: `m3` partially synthetic copies of each completed census."""

    columns: Annotated[Names, Field(min_length=1)]
    m3: Annotated[int, Field(ge=2)] = 3
    where: str | dict[str, str] | None = None
    method: Method = "cart"
    min_leaf: Count = 20
    prune: bool = True
    smooth: bool = True
    redraw_gaps: bool = True
    allow_proxies: Names = []


class SampleSpec(SpecTable):
    """Step 4: the stratified simple random sample that is released."""

    strata: Names = []
    fraction: Annotated[float, Field(gt=0, le=1)] | None = None
    size: Count | dict[str, Count] | None = None
    allocation: Literal["proportional", "equal"] = "proportional"
    min_per_stratum: Annotated[int, Field(ge=2)] | None = None

    @model_validator(mode="after")
    def _has_one_size(self) -> Self:
        if (self.fraction is None) == (self.size is None):
            raise ValueError("give either fraction or size")
        if self.allocation == "equal" and not isinstance(self.size, int):
            raise ValueError('allocation = "equal" needs one total size')
        if isinstance(self.size, dict) and not self.strata:
            raise ValueError("a size for each stratum needs strata")
        return self


class SurveySpec(SpecTable):
    """The design of an input that is a sample already, and is released whole."""

    weight: str | None = None
    strata: Names = []
    clusters: Names = []
    population_sizes: str | Count | dict[str, Count] | None = None

    @model_validator(mode="after")
    def _sizes_fit_strata(self) -> Self:
        if isinstance(self.population_sizes, int) and self.strata:
            raise ValueError("with strata, population_sizes is a column, or a table with a size for each stratum")
        return self

    @property
    def columns(self) -> dict[str, ColumnType]:
        numbers = [name for name in (self.weight, self.population_sizes) if isinstance(name, str)]
        return {name: "number" if name in numbers else "category" for name in [*self.strata, *self.clusters, *numbers]}


class HouseholdsSpec(SpecTable):
    key: str
    path: str | None = None
    columns: Names = []
    summaries: Names | None = None
    reference: str | None = None


class RulesSpec(SpecTable):
    edits: Names = []
    on_violation: Literal["stop", "impute"] = "stop"


class CalibrationSpec(SpecTable):
    automatic: bool = True
    balance: bool = True
    margins: list[Annotated[Names, Field(min_length=1)]] = []


class OutputSpec(SpecTable):
    populations: bool = True


class LimitsSpec(SpecTable):
    max_true_match_rate: Share | None = None
    max_expected_match_rate: Share | None = None
    max_rep_u: Share | None = None
    max_disco: Share | None = None
    max_own_value: Share | None = None
    max_gain_over_guess: Share | None = None
    max_gain_through_gaps: Share | None = None
    max_recovered: Share | None = None
    max_disclosure_warnings: Annotated[int, Field(ge=0)] | None = None
    max_s_pmse: Amount | None = None
    max_pmse_ratio: Amount | None = None
    max_violations: Amount | None = None
    max_distorted_tables: Annotated[int, Field(ge=0)] | None = None
    min_k_marginal: Annotated[float, Field(ge=0, le=1_000)] | None = None
    min_overlap: Share | None = None


class AssessSpec(SpecTable):
    keys: Names | None = None
    targets: Names | None = None
    tolerances: dict[str, Amount] = {}
    analyses: list[Query] = []
    limits: LimitsSpec = LimitsSpec()


class Spec(SpecTable):
    """A whole specification, with one field for each of its tables."""

    seed: int | str | None = Field(default=None, repr=False)
    input: InputSpec = InputSpec()
    columns: Annotated[dict[str, ColumnSpec], Field(min_length=1, max_length=MAX_COLUMNS)]
    impute: ImputeSpec = ImputeSpec()
    synthesize: SynthesizeSpec | None = None
    sample: SampleSpec | None = None
    survey: SurveySpec | None = None
    households: HouseholdsSpec | None = None
    rules: RulesSpec = RulesSpec()
    calibration: CalibrationSpec = CalibrationSpec()
    output: OutputSpec = OutputSpec()
    estimands: list[Query] = []
    assess: AssessSpec | None = None
    _unlisted: set[str] = PrivateAttr(default_factory=set)

    @model_validator(mode="after")
    def _read_design_columns(self) -> Self:
        """A survey's design columns are read and modelled on, but released only if they are listed."""
        if self.survey and self.households and self.households.key in self.survey.clusters:
            self.survey.clusters.clear()  # households are the clusters already
        for name, kind in self.survey.columns.items() if self.survey else ():
            if name not in self.columns:
                self.columns[name] = ColumnSpec(type=kind, release=False)
                self._unlisted.add(name)
        if self.households:
            self.columns.pop(self.households.key, None)  # it is released, but with new numbers
        return self

    @property
    def design(self) -> SampleSpec | SurveySpec:
        return self.sample or self.survey or SurveySpec()

    @property
    def cell_columns(self) -> list[str]:
        """The columns that place a record in the design."""
        if isinstance(self.design, SampleSpec):
            return self.design.strata
        sizes = self.design.population_sizes
        return [*self.design.strata, *self.design.clusters, *([sizes] if isinstance(sizes, str) else [])]

    @property
    def design_columns(self) -> list[str]:
        """The strata and, for a survey, its clusters, weight and population sizes. None is imputed."""
        return list(self.survey.columns) if self.survey else self.cell_columns

    @property
    def household_columns(self) -> list[str]:
        """The columns that a household's members share. Whole households are sampled, so strata are among them."""
        return list(dict.fromkeys([*self.households.columns, *self.cell_columns])) if self.households else []

    @property
    def derived(self) -> list[str]:
        return [name for name, column in self.columns.items() if column.derive]

    @property
    def input_columns(self) -> list[str]:
        return [name for name, column in self.columns.items() if not column.derive]

    def is_unlisted(self, name: str) -> bool:
        """Whether [survey] alone names this column, so that nobody asked for it to be hidden."""
        return name in self._unlisted

    @property
    def hidden(self) -> set[str]:
        """The input columns that reach the release neither under their own names nor as its design."""
        return {name for name in self.input_columns if not self.columns[name].release} - {*self.design_columns}

    def named_for(self, name: str) -> list[str]:
        """The columns that are named for this one's models: as predictors, as groups or in a margin."""
        settings = self.columns[name]
        in_margins = [other for names in self.calibration.margins for other in names]
        return [*(settings.predictors or ()), *settings.groups, *in_margins]

    def hidden_from(self, name: str, in_step_3: bool) -> set[str]:
        """The hidden columns that a model of this one must not see, since the mean of its draws would show them.

        The gaps' models do see them by default: without them, nonresponse that depends on one would bias estimates.
        """
        if self.impute.use_hidden and not in_step_3:
            return set()
        return self.hidden - {name, *self.named_for(name)}

    def predictors_of(self, name: str, in_step_3: bool) -> list[str]:
        """The input columns that may predict this one, in step 3's own models or in those of the gaps."""
        settings, unseen = self.columns[name], {name, *self.hidden_from(name, in_step_3)}
        listed = None if settings.predictors is None else {*settings.predictors, *settings.groups, *self.design_columns}
        return [other for other in self.input_columns if other not in unseen and (listed is None or other in listed)]

    def selection_of(self, name: str) -> str | None:
        """The condition that selects the records whose `name` is replaced. None selects all."""
        where = self.synthesize.where if self.synthesize else None
        return where.get(name) if isinstance(where, dict) else where

    @property
    def m2(self) -> int:
        return 1 if self.survey else self.impute.m2

    @property
    def stores_populations(self) -> bool:
        return self.output.populations and not self.survey

    def max_levels(self, name: str) -> int:
        identifies_clusters = self.survey and name in self.survey.clusters and not self.columns[name].release
        return MAX_CLUSTERS if identifies_clusters else MAX_LEVELS

    @property
    def replaced(self) -> list[str]:
        return self.synthesize.columns if self.synthesize else []

    @property
    def m3(self) -> int:
        return self.synthesize.m3 if self.synthesize else 1

    def imputation_method(self, name: str) -> str:
        return self.columns[name].impute or self.impute.method

    def synthesis_method(self, name: str) -> str:
        assert self.synthesize is not None
        return self.columns[name].synthesize or self.synthesize.method
