"""What the README and both codebooks say of the release as a whole, in plain text."""

import math
from dataclasses import dataclass

from censussyn.io.store import Store
from censussyn.io.writers.codebook import stratification
from censussyn.spec.columns import table_name

TITLE = "Synthetic microdata release"
CAUTION = (
    "One copy is not the data. Analyse every copy and combine the results by the release's rule: intervals from a "
    "single copy, or from the copies stacked, are wrong. Filled and replaced values are draws from models, not facts "
    "about anyone, and a relationship that the models missed is weaker here than it really is."
)
DISTORTED = "These tables are distorted, so their estimates are biased and their intervals miss too often"


@dataclass(frozen=True)
class Overview:
    contents: str
    sampling: str
    distorted: list[str]

    @classmethod
    def of(cls, store: Store) -> "Overview":
        rule, count = store.details["design"], math.prod(store.copies)
        copies = "{} copies (m1 = {}, m2 = {}, m3 = {})".format(count, *store.copies) if count > 1 else "one copy"
        contents = f"This release holds {copies} of the same {store.records:,} records. Its combining rule is '{rule}'."
        origin = "a random sample, without replacement, from a census" if rule == "census" else "a survey"
        units = "clusters of records" if "_cluster" in store.columns else "records"
        sampling = f"The records are {origin}. {stratification(store)} The sampled units are {units}."
        return cls(contents, sampling, [table_name(table) for table in store.distorted_tables])
