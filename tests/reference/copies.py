"""Writes the simulated copies that pooling.R analyses. From the project's root: python tests/reference/copies.py"""

import numpy as np
import pandas as pd

random = np.random.default_rng(1)
x = random.normal(size=(80, 3))
y = 0.4 * x[:, 0] + 0.25 * x[:, 1] + random.normal(size=80)
copies = []
for l in range(5):
    filled = np.where(np.arange(80) < 25, 0.3 * x[:, 0] + random.normal(size=80), y)
    copies.append(pd.DataFrame({"l": l, "y": filled, "a": x[:, 0], "b": x[:, 1], "c": x[:, 2]}))
pd.concat(copies).round(3).to_csv("tests/reference/copies.csv", index=False)
