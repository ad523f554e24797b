"""What the two ways of summing a ratio share: NumPy's in `ratios`, and the compiled one in `ratio_sums`."""

from dataclasses import dataclass

import numpy as np

from censussyn.spec.expressions import Expression


@dataclass(frozen=True, repr=False)
class Ratio:
    """The ratio of the totals of `y` and `x`. A record's two scores are `y - reference * x` and `x`."""

    numerator: Expression
    denominator: Expression | None
    """None stands for 1."""
    reference: np.ndarray
    """For each group, a rough value of the ratio. Centring on it avoids cancellation in the sums of squares."""
    width = values_per_record = 2

    @property
    def names(self) -> list[str]:
        """The columns that are read."""
        return [*self.numerator.names, *(self.denominator.names if self.denominator else [])]
