"""Writes the survey that clustered.R analyses. From the project's root: python tests/reference/clustered.py"""

import numpy as np
import pandas as pd

random = np.random.default_rng(2)
# The last two strata have one cluster each.
stratum = np.repeat(np.arange(6), [6, 5, 7, 4, 1, 1])
cluster = np.repeat(np.arange(len(stratum)), 12)
x = random.normal(size=len(stratum))[cluster] / 2 + random.normal(size=len(cluster))
y = 10 + x + random.normal(size=len(stratum))[cluster] / 2 + random.exponential(size=len(cluster))
survey = {
    "stratum": stratum[cluster],
    "cluster": cluster,
    "clusters": np.array([30, 12, 50, 9, 8, 20])[stratum[cluster]],
    "weight": random.integers(3, 20, len(cluster)),
    "x": x,
    "y": y,
    "group": random.choice(["a", "b"], len(cluster)),
    "grade": np.array(["low", "fair", "good", "high", "top"])[np.digitize(y, [9.7, 10.8, 11.6, 13])],
}
pd.DataFrame(survey).round(3).to_csv("tests/reference/clustered.csv", index=False)
