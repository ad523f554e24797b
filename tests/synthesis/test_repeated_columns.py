"""Regressions survive columns that repeat or determine each other."""

import numpy as np
import pandas as pd
import pytest
from helpers import all_copies, release_of, spec_for

RECORDS = 1_500


def released(folder, true, method, seed, replaced=(), columns=None):
    """Every copy's records, from a census in which a quarter of each column but `z` is missing."""
    random = np.random.default_rng(seed)
    frame = true.mask(random.random(true.shape) < 0.25).assign(z=random.normal(size=RECORDS).round(2))
    types = {name: "number" if frame[name].dtype.kind == "f" else "category" for name in frame}
    spec = spec_for(
        folder,
        frame,
        seed=f"a-long-seed-for-repeated-columns-{seed}",
        columns=types | (columns or {}),
        impute={"m1": 2, "m2": 2, "method": method},
        synthesize={"columns": list(replaced), "m3": 2, "method": "parametric"} if replaced else None,
        sample={"fraction": 1.0},
    )
    return pd.concat(all_copies(release_of(spec, folder / "out")).values())


@pytest.mark.parametrize(
    ("method", "seed", "replaced"),
    [
        ("normal", 0, ""),
        ("normal", 1, ""),
        ("pmm", 2, ""),
        ("normal", 3, "z"),
        ("normal", 4, "abc"),
        ("normal", 5, "cba"),
    ],
)
def test_a_repeated_number_keeps_its_spread_and_its_twin(tmp_path, method, seed, replaced):
    random = np.random.default_rng(3)
    x = random.normal(50, 10, RECORDS).round(2)
    true = pd.DataFrame({"a": x, "b": (2.2 * x + random.normal(0, 0.05, RECORDS)).round(2), "c": x})
    copies = released(tmp_path, true, method, seed, replaced)
    assert copies[list(true)].std().to_numpy() == pytest.approx(true.std().to_numpy(), rel=0.04)
    copies = copies[copies.c.between(25, 75)]  # the sparse tails are moved on purpose, each column's apart
    assert max((copies.a - copies.c).std(), (copies.a - copies.b / 2.2).std()) < (0.5 if method == "pmm" else 0.05)


@pytest.mark.parametrize("seed", range(2))
def test_an_undeclared_sum_keeps_its_parts(tmp_path, seed):
    true = pd.DataFrame(np.random.default_rng(4).normal(50, 10, (RECORDS, 2)).round(2), columns=["a", "b"])
    true["total"] = (true.a + true.b).round(2)
    copies = released(tmp_path, true, "normal", seed)
    assert copies[list(true)].std().to_numpy() == pytest.approx(true.std().to_numpy(), rel=0.04)
    assert (copies.a + copies.b - copies.total).std() < 0.5
    assert copies.a.corr(copies.b) == pytest.approx(true.a.corr(true.b), abs=0.05)


@pytest.mark.parametrize("seed", range(2))
def test_repeated_amounts_are_zero_together(tmp_path, seed):
    random = np.random.default_rng(5)
    x = random.lognormal(3, 0.7, RECORDS).round(2) * (random.random(RECORDS) < 0.6)
    two_part = {"type": "number", "impute": "two-part"}
    true = pd.DataFrame({"a": x, "b": 12 * x}).round(2)
    copies = released(tmp_path, true, "parametric", seed, columns={"a": two_part, "b": two_part})
    assert ((copies.a == 0) == (copies.b == 0)).all()
    assert copies.a.std() == pytest.approx(x.std(), rel=0.1)


@pytest.mark.parametrize(
    ("labels", "merged", "ordered", "replaced"),
    [
        (2, 1, False, ""),
        (6, 1, False, ""),
        (6, 1, True, ""),
        (6, 2, False, ""),
        (4, 1, False, "ab"),
        (4, 1, False, "z"),
    ],
)
def test_twin_categories_agree(tmp_path, labels, merged, ordered, replaced):
    codes = np.random.default_rng(6).integers(0, labels, RECORDS)
    names = np.array(list("pqrstu"))
    true = pd.DataFrame({"a": names[codes], "b": names[codes // merged]})
    columns = {name: {"type": "ordinal", "levels": names.tolist()} for name in true} if ordered else None
    copies = released(tmp_path, true, "parametric", labels, replaced, columns)
    assert set(zip(copies.a, copies.b, strict=True)) == set(zip(true.a, true.b, strict=True))
    shares = copies.a.astype(str).value_counts(normalize=True) - true.a.value_counts(normalize=True)
    assert shares.abs().max() < 0.03
