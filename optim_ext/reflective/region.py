"""The trust region: which trial points are accepted, and how the radius follows the model's success."""

from collections import deque

from optim_ext.problem.point import Point

ACCEPTED, POOR, GOOD = 1e-4, 0.1, 0.75  # ratios of the actual decrease to the predicted one
EXACT = 1e-3  # a ratio this near 1 marks a function that is as good as quadratic
GROWTH, EXACT_GROWTH = 2.5, 10.0
LEAST_CUT, MOST_CUT = 0.5, 0.1
MONOTONE_STEPS = 15  # a run that takes more is likely to be in a curved valley, where it pays to let f rise
WINDOW = 5


class TrustRegion:
    def __init__(self) -> None:
        self.radius = 0.0  # until the first model sets it
        self._accepted = 0
        self._earlier: deque[tuple[float, float]] = deque(maxlen=WINDOW - 1)  # f, and the change predicted from it

    def ratio(self, point: Point, trial: Point, predicted: float) -> float:
        """Actual over predicted change: from this iterate or, if that looks better, from the highest recent one."""
        ratio = (trial.f - point.f) / predicted
        if self._accepted < MONOTONE_STEPS or ratio > GOOD:
            return ratio
        highest, reference = point.f, ratio
        for f, change in reversed(self._earlier):
            predicted += change
            if f > highest:
                highest, reference = f, (trial.f - f) / predicted
        return max(ratio, reference)

    def accept(self, point: Point, predicted: float, ratio: float, length: float) -> None:
        self._accepted += 1
        self._earlier.append((point.f, predicted))
        if ratio > GOOD:
            self.radius = max(self.radius, (EXACT_GROWTH if abs(ratio - 1) < EXACT else GROWTH) * length)
        elif ratio < POOR:
            self.radius = LEAST_CUT * length

    def reject(self, change: float, slope: float, length: float) -> None:
        """Shrinks to the minimum of the parabola with this slope and this change over the step."""
        cut = -0.5 * slope / (change - slope) if slope < change else LEAST_CUT
        self.radius = min(self.radius, length) * min(max(cut, MOST_CUT), LEAST_CUT)

    def restart(self) -> None:
        self.radius = 0.0
        self._earlier.clear()
