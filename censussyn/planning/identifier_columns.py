"""Warning of a column that would carry an identifier into the release."""

import numpy as np

from censussyn.drafting.identifiers import identifies_households, identifies_records
from censussyn.ingest.census import Census
from censussyn.ingest.parsing import hash_keys
from censussyn.io.readers.cells import Parsed
from censussyn.planning.plan import Plan
from censussyn.spec.columns import Column, label_of

_MIN_HOUSEHOLDS = 12  # so many are in order by chance once in 12! times


def identifier_warnings(census: Census, plan: Plan) -> list[str]:
    """Judged on the first block. A random sample of a large census would part serial numbers from their neighbours."""
    spec, records = plan.spec, next(census.read(census.spans[0]))
    lookup, household = plan.logic.lookup(census.lookup(records)), census.unit_numbers(records)
    wholly_replaced = {name for name in spec.replaced if spec.selection_of(name) is None}
    warnings = []
    for name in plan.depths:
        is_weight = spec.survey is not None and name == spec.survey.weight
        if is_weight or wholly_replaced.intersection(plan.logic.dependencies.sources([name])):
            continue
        column, values = plan.logic.columns[name], np.asarray(lookup(name), dtype=float)
        known = np.isfinite(values) & (values != column.absent)
        if spec.households and (
            _is_the_key(column, values[known])
            or identifies_households(name, values[known], household[known], column.categorical)
        ):
            reason = f"it seems to encode the households' key, {spec.households.key!r}, which gets new numbers"
        elif identifies_records(name, values[known], column.categorical):
            reason = "nearly every record has a value of its own, and they don't look like amounts"
        else:
            continue
        warnings.append(
            f"{name!r} looks like an identifier: {reason}. Its true values are released, so whoever has them can "
            "link records to people. Leave it out of [columns]."
        )
    return warnings


def _is_the_key(column: Column, values: np.ndarray) -> bool:
    """The census keeps no key. But its households are in the order of their keys' hashes, which only a copy shares."""
    distinct, codes = np.unique(values, return_inverse=True)
    labels = [column.labels[int(value)] if column.categorical else label_of(value) for value in distinct]
    hashes = hash_keys(Parsed(codes, labels))
    return len(distinct) >= _MIN_HOUSEHOLDS and bool((hashes[1:] >= hashes[:-1]).all())
