"""Writing the released sample: the copies d_syn^(l, i, j) of Si and Reiter's step 4.

The labels and ranges in its metadata come from the released values alone, so they disclose nothing more.
"""

import numpy as np
from dask.delayed import Delayed

from censussyn.compute.graphs import Compute, checkpointed, tree_reduce
from censussyn.io import scratch
from censussyn.io.paths import AnyPath
from censussyn.io.store import Store, overlaps
from censussyn.planning.plan import Plan
from censussyn.spec.columns import Column
from censussyn.synthesis.copies import draw_copies
from censussyn.synthesis.extent import Extents, extents_of, widen
from censussyn.synthesis.fallbacks import Fallbacks
from censussyn.synthesis.model_set import FittedModels, ModelSet
from censussyn.synthesis.step4_sample import Sample, SampledBlock

_Drafted = tuple[Extents, Fallbacks]


def write_release(
    path: AnyPath,
    drafts: AnyPath,
    sampled: Sample,
    block_size: int,
    plan: Plan,
    model_set: ModelSet,
    fitted: list[Delayed],
    compute: Compute,
    self_check: dict[str, object],
) -> tuple[Store, Fallbacks]:
    """Draw every copy of the sampled records, and store them at `path`.

    The draws wait in the folder `drafts`, since the labels that no record uses are known only once all are drawn.
    `self_check` lists the tables that were checked, and those that are distorted.
    """
    blocks, lengths = sampled
    calls = [(block, models, drafts / str(number)) for number, block in enumerate(blocks) for models in fitted]
    ((extents, fallbacks),) = compute(
        "Drawing the release", [tree_reduce(_join, checkpointed(_draft, calls, model_set))]
    )
    columns = [extents[name].narrowed(plan.logic.columns[name]) for name in plan.depths]
    columns = [*household_key(plan, int(plan.sample_design.sizes.sum())), *columns]
    design = plan.released_design(model_set.stream)
    columns += [Column("_stratum", "category", tuple(design.labels)), Column("_weight", "number")]
    details = _public_details(plan) | design.describe() | {"self_check": self_check}
    if plan.clustered:
        columns.append(Column("_cluster", "integer", low=0, high=int(plan.sample_design.units.sum()) - 1, decimals=0))
        details["block_lengths"] = lengths
    store = Store.create(
        path,
        columns,
        sum(lengths),
        block_size,
        kind="release",
        depths=plan.depths,
        copies=plan.copies,
        details=details,
        may_shard=True,
    )
    pieces = overlaps(store.blocks, [(drafts / str(number), length) for number, length in enumerate(lengths)])
    compute(
        "Writing the release",
        checkpointed(
            _write, [(span, l) for span in store.in_whole_files(pieces) for l in range(len(fitted))], store, model_set
        ),
    )
    store.mark_complete()
    return store, fallbacks


def household_key(plan: Plan, highest: int) -> list[Column]:
    """The column of new household numbers, if there are households."""
    households = plan.spec.households
    return [Column(households.key, "integer", low=1, high=highest, decimals=0)] if households else []


def _public_details(plan: Plan) -> dict[str, object]:
    """What the release tells an analyst of its design, and of which columns were imputed or replaced."""
    spec = plan.spec
    return {
        "design": plan.rule,
        "checksums": 1,
        "strata": [name for name in spec.design.strata if name in plan.depths],
        "numbered_strata": plan.hides_strata,
        "imputed": [name for name in plan.depths if plan.gaps.get(name)],
        "derived": [name for name in spec.derived if name in plan.depths],
        "follows": [name for name in plan.skip_pattern_columns if name in plan.depths and name not in spec.replaced],
        "renumbered": [spec.households.key] if spec.households else [],
        "replaced": spec.replaced,
        "universes": {
            name: spec.columns[name].universe
            for name, universe in plan.logic.universes.items()
            if {name, *universe.names} <= plan.depths.keys()
        },
        "descriptions": {name: text for name in plan.depths if (text := spec.columns[name].description)},
    }


def _draft(sampled: SampledBlock, fitted: FittedModels, folder: AnyPath, model_set: ModelSet) -> _Drafted:
    """Draw one block's copies for one draw `l` of the parameters, and save them in `folder`."""
    columns = draw_copies(sampled.records, fitted, model_set, fallbacks := Fallbacks())
    scratch.save(folder / str(fitted.l), columns | (sampled.design if fitted.l == 0 else {}))
    return extents_of(columns, model_set.features.logic.columns), fallbacks


def _join(first: _Drafted, second: _Drafted) -> _Drafted:
    return widen(first[0], second[0]), first[1] + second[1]


def _write(span: list[tuple[range, list[tuple[AnyPath, slice]]]], l: int, store: Store, model_set: ModelSet) -> None:
    """Store some blocks' saved draws, with their labels recoded to those that the release keeps."""
    with store.writing(l) as write:
        for rows, pieces in span:
            for name, values in scratch.joined([(folder / str(l), part) for folder, part in pieces]).items():
                if name in model_set.depths and (column := model_set.features.logic.columns[name]).categorical:
                    codes = {label: code for code, label in enumerate(store.columns[name].labels)}
                    values = np.array([codes.get(label, -1) for label in column.labels])[values.astype(int)]
                write(name, rows, values)
