"""How far each step of online EM goes, and when the run ends."""

import math
from dataclasses import dataclass, replace

# Progress is judged every so many steps.
WINDOW = 20
# The search ends when two windows in a row gain less than this, in nats for each measurement.
GAIN = 0.007


@dataclass
class Schedule:
    """Full steps while the free energy falls, and then ever shorter ones for a third as long."""

    limit: int
    turn: int | None = None  # the step at which the search ended
    best: float = math.inf
    total: float = 0.0
    stalls: int = 0
    hurried: bool = False  # it was the limit that ended it
    late_batches: int = 1  # that each step takes after the search

    def with_limit(self, limit: int) -> "Schedule":
        """For a run that resumes. A search that the old limit has cut short goes on."""
        if self.hurried and limit > self.limit:
            return Schedule(limit)
        return replace(self, limit=limit)

    def batches_before(self, step: int) -> int:
        """How many batches the steps before this one take in all."""
        return step if self.turn is None else self.turn + self.late_batches * (step - self.turn)

    def rate(self, steps: int) -> float:
        """The share of a full step that the next one takes. At zero the run is over."""
        if self.turn is None:
            return float(steps < self.limit)
        length = min(self.turn // 3 + WINDOW, self.limit - self.turn)
        return max(0.0, 1 - (steps - self.turn) / length) if length > 0 else 0.0

    def record(self, steps: int, energy: float) -> None:
        """Note the free energy of a step."""
        self.total += energy / WINDOW
        if self.turn is None and steps % WINDOW == 0:
            gained = self.total < self.best - GAIN
            self.best, self.stalls = (self.total, 0) if gained else (self.best, self.stalls + 1)
            self.total, self.turn = 0.0, steps if self.stalls >= 2 else None
        if self.turn is None and steps >= 0.75 * self.limit:
            self.turn, self.hurried = steps, True
