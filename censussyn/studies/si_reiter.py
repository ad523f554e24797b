"""The simulation of Si and Reiter's section 5.1, at any size."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from censussyn.query.requests import Request
from censussyn.spec.model import Spec
from censussyn.studies.coverage import Study

NAMES = ["y1", "y2", "y3", "y4", "y5"]
_VARIANCE, _CORRELATION, _MISSING = 5.0, 0.8, 0.15
_UPPER_QUARTILE = float(np.sqrt(_VARIANCE) * ndtri(0.75))
_RESPONSES = ("y3", "y5")


@dataclass(frozen=True)
class Population:
    """Five correlated normal columns, with about 15% of `y5` missing."""

    records: int
    nonresponse_follows_y4: bool = False

    def __call__(self, random: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        distance = np.abs(np.subtract.outer(range(5), range(5)))
        values = random.multivariate_normal(
            np.zeros(5), _VARIANCE * _CORRELATION**distance, self.records, method="cholesky"
        )
        frame = pd.DataFrame(values, columns=NAMES)
        truth = [frame.y4.mean(), frame.y5.mean()]
        for response in _RESPONSES:
            regressors = np.column_stack([np.ones(self.records), frame.drop(columns=response)])
            truth += np.linalg.lstsq(regressors, frame[response])[0].tolist()
        chance = expit(-2.1 + 0.5 * frame.y4) if self.nonresponse_follows_y4 else _MISSING
        frame.loc[random.random(self.records) < chance, "y5"] = np.nan
        return frame, np.array(truth)


def study(
    records: int,
    *,
    nonresponse_follows_y4: bool = False,
    method: str = "normal",
    rules: tuple[str | None, ...] = (None,),
) -> Study:
    """`y4` is replaced in the top quarter of `y1`, a tenth is sampled, and there are twelve estimands."""
    spec = {
        "input": {"path": "simulated"},
        "columns": dict.fromkeys(NAMES, "number"),
        "impute": {"m1": 5, "m2": 3, "method": method},
        "synthesize": {"m3": 3, "columns": ["y4"], "where": f"y1 > {_UPPER_QUARTILE}", "method": method},
        "sample": {"fraction": 0.1},
    }
    queries = [Request(estimator="mean", target=name) for name in ("y4", "y5")]
    for response in _RESPONSES:
        others = " + ".join(name for name in NAMES if name != response)
        queries.append(Request(estimator="ols", target=f"{response} ~ {others}"))
    return Study(Spec.model_validate(spec), Population(records, nonresponse_follows_y4), queries, rules)
