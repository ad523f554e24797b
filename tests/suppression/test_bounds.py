import numpy as np
import pandas as pd
import pytest
from auditing import TABLE_1, audited, wide
from scipy.optimize import linprog

import censussyn as cs

BOUNDS = ["bound_lower", "bound_upper"]


def test_bounds_by_hand(tmp_path):
    cells = audited(TABLE_1, tmp_path).cells.set_index(["year", "quarter", "series"])
    # Series 1 has 204,177 - 49,201 - 54,039 left for two quarters. In the second, it shares 235,126 with series 2.
    assert cells.loc[(2001, "2", "series1"), BOUNDS].tolist() == [0, 100_937]
    assert cells.loc[(2001, "2", "series2"), BOUNDS].tolist() == [235_126 - 100_937, 235_126]


def test_exact_and_unbounded_cells(tmp_path):
    table = wide("year,total,a,b,c", "1,10,S,3,2", "2,4,S,S,4", "3,S,S,5,2", "4,12,6,4,2")
    cells = audited(table, tmp_path).cells
    assert cells[BOUNDS].to_numpy().tolist() == [[5, 5], [0, 0], [0, 0], [0, np.inf], [7, np.inf]]
    assert cells.exact.tolist() == cells.pinned.tolist() == [True, True, True, False, False]
    assert cells.estimate[:3].tolist() == cells.upper[:3].tolist() == [5, 0, 0]
    assert cells.estimate[4] == pytest.approx(cells.estimate[3] + 7)


@pytest.mark.parametrize("unit", [0, 10])
@pytest.mark.parametrize("seed", range(3))
def test_crossed_hierarchies_against_a_program_over_the_finest_cells(tmp_path, seed, unit):
    random = np.random.default_rng(seed)
    members = {
        "industry": {"all": [0, 1, 2], "goods": [0, 1], "farms": [0], "mills": [1], "shops": [2]},
        "area": {"state": [0, 1], "north": [0], "south": [1]},
        "quarter": {"A": [0, 1, 2, 3], "1": [0], "2": [1], "3": [2], "4": [3]},
    }
    table = pd.MultiIndex.from_product(list(members.values()), names=list(members)).to_frame(index=False)
    sums = np.zeros((len(table), 3, 2, 4))
    for at, row in enumerate(table.to_dict("records")):
        sums[at][np.ix_(*(members[key][code] for key, code in row.items()))] = 1
    sums = sums.reshape(len(table), -1)
    values, hidden = sums @ random.integers(0, 100, 24), random.random(len(table)) < 0.7
    values = np.round(values, -1) if unit else values
    table = table.assign(year=2020, value=np.where(hidden, "S", values.astype(str)))
    hierarchy = {
        "industry": {"all": ["goods", "shops"], "goods": ["farms", "mills"]},
        "area": {"state": ["north", "south"]},
    }
    found = audited(table, tmp_path, hierarchy=hierarchy, rounding=unit, iterations=200)

    limits = np.vstack([sums[~hidden], -sums[~hidden]]), np.append(values[~hidden], -values[~hidden]) + unit / 2
    solved = [[linprog(sign * row, *limits) for sign in (1, -1)] for row in sums[hidden]]
    expected = [[low.fun, -high.fun if high.success else np.inf] for low, high in solved]
    cells = table[hidden].merge(found.cells, on=list(members), how="left")
    assert cells[BOUNDS].to_numpy() == pytest.approx(np.array(expected), abs=1e-6)

    store = found.imputations.load()
    draws = store.set_index(series=["industry", "area"], period="quarter").unstack("series")
    for name in ("value", "non_negative"):
        every = np.array([draws[name].sel(industry=a, area=b, period=c) for a, b, c in table[list(members)].to_numpy()])
        assert np.abs(every[~hidden] - values[~hidden, None]).max() <= unit / 2 + 1e-6
    assert every.min() >= 0
    assert np.allclose(sums @ np.linalg.lstsq(sums, every)[0], every)


def test_a_sum_that_cannot_hold_is_named_with_its_cells(tmp_path):
    with pytest.raises(
        cs.InputError, match=r"total in 2 \(90\) should be the sum of a in 2 \(70\) \+ b in 2 \(unknown"
    ):
        audited(wide("year,total,a,b,c", "1,11,4,5,2", "2,90,70,S,30"), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_sums_that_fail_only_together(tmp_path):
    rows = ["1,1,100,S,S", "1,2,100,S,S", "1,3,100,51,49", "1,4,100,50,50", "1,A,S,171,171", "2,1,9,S,S"]
    with pytest.raises(cs.InputError, match="can't all hold") as caught:
        audited(wide("year,quarter,total,a,b", *rows), tmp_path)
    assert "1 Q2" in str(caught.value)
    assert "2 Q1" not in str(caught.value)


def test_rounding_is_noticed(tmp_path):
    table = wide("year,total,a,b", "1,1200,500,600", "2,1300,S,700", "3,1000,400,600")
    found = audited(table, tmp_path)
    assert "rounded to the nearest 100" in found.warnings[0]
    assert found.cells.loc[0, [*BOUNDS, "exact"]].tolist() == [500, 700, False]
    assert "total in 1 (1,200) should be" in found.warnings[0]
    with pytest.raises(cs.InputError, match="--rounding"):
        audited(table, tmp_path, rounding=0)


def test_one_mistake_is_not_taken_for_rounding(tmp_path):
    with pytest.raises(cs.InputError, match=r"series1 in 2001 Q1 \(49,202\)"):
        audited(pd.read_csv(TABLE_1).replace("49201", "49202"), tmp_path)


def test_a_rounded_zero_bounds_its_parts_and_nothing_stands_in_for_a_boundless_cell(tmp_path):
    cells = audited(wide("year,total,a,b", "1,0,S,S", "2,5000,2000,3000"), tmp_path, rounding=1000).cells
    assert cells.bound_upper.tolist() == [500, 500]
    store = audited(wide("year,total,a,b", "1,S,S,20", "2,S,S,21"), tmp_path).imputations
    assert store.non_negative.sel(series=["a", "total"]).isnull().all()
