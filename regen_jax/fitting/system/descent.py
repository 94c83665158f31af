"""Levenberg and Marquardt's descent, for many candidates at once.

A step is taken in w = asinh(value/knee), which is a logarithm far from zero and passes through zero
near it. So the damping holds back relative changes, which keeps a parameter from running off to
where it has no effect. Unknowns that the outputs are linear in are not searched: they are solved
for after each step (variable projection). Each experiment's starts are eliminated first, so the
cost grows with the number of experiments and not with its cube.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..arrays import Column
from .simulator import Candidates, Simulator

Triangles = Float[np.ndarray, "candidates experiments z+1 z+1"]

EXACT = 1e-26
"""A squared misfit, relative to the squared output, that is only rounding."""
_LONGEST_STEP = 2.5  # in w
_TO_THE_EDGE = 0.99  # of the way, since a system may have no value on the edge of a range
_RIDGE = 1e-12  # on unit columns, so that linear unknowns stay finite if they are collinear
_HELD = 1e150  # a damping that allows no step
_NEARLY_SOLVED = 1e-4  # a gain that is left to the next step
_STALLED = 1e10  # a damping
_BUDGET, _BUDGET_RUNS = 10.0, 300  # seconds, or for a long log the work of so many runs
_PATIENCE = 3  # steps in a row that promise nothing


class Weights(NamedTuple):
    """Outputs in one group share a noise level, after each one's errors are multiplied by `scale`.

    The cost is the mean, over all readings, of the logarithm of their group's mean squared error.
    Its minimum is the estimate of maximum likelihood.
    """

    scale: Float[np.ndarray, " outputs"]
    together: Bool[np.ndarray, "outputs outputs"]

    @classmethod
    def pooled(cls, scale: Column) -> "Weights":
        return cls(scale, np.ones((len(scale), len(scale)), bool))

    def variances(self, squares: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """Each output's noise variance, from the sums of squared errors in the last axis."""
        floored = (squares + EXACT * readings) * self.scale**2
        return floored @ self.together / np.maximum(readings @ self.together, 1) / self.scale**2


@dataclasses.dataclass
class Points:
    """Candidates with their costs, of which a failed one's is infinite.

    Attributes:
        triangles: The weighted factor of each experiment, scaled so that the misfit's norm is 1.
        squares: The sum of squared errors, by experiment and output.
        strain: The share of its allowance of steps that the simulation took.
        damping: Where the descent left that.
        settled: The descent has reached a minimum.
    """

    values: Candidates
    cost: Column
    triangles: Triangles
    squares: Float[np.ndarray, "candidates experiments outputs"]
    strain: Column
    damping: Column
    settled: Bool[np.ndarray, " candidates"]

    def __len__(self) -> int:
        return len(self.cost)

    def __getitem__(self, chosen: Any) -> "Points":
        return Points(*(x[chosen] for x in vars(self).values()))

    def __setitem__(self, chosen: Any, other: "Points") -> None:
        for own, new in zip(vars(self).values(), vars(other).values(), strict=True):
            own[chosen] = new

    def __add__(self, other: "Points") -> "Points":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Points(*map(np.concatenate, pairs))

    def best(self, count: int) -> "Points":
        """Up to so many that have not failed, the best first."""
        order = np.argsort(self.cost, kind="stable")[:count]
        return self[order[np.isfinite(self.cost[order])]]


@dataclasses.dataclass(frozen=True, eq=False)
class Descent:
    """A cost to make least. The arrays have a value for each entry of z.

    Attributes:
        low: The least value of each unknown. One whose `high` is the same is held there.
        linear: Which are solved for.
        is_overdue: Whether to take no more steps.
    """

    simulator: Simulator
    weights: Weights
    low: Column
    high: Column
    linear: Bool[np.ndarray, " z"]
    is_overdue: Callable[[], bool] = lambda: False

    def changed(self, **changes: Any) -> "Descent":
        """The same, with other values for fields of its own or of its simulator."""
        own = {name: changes.pop(name) for name in list(changes) if name in vars(self)}
        return dataclasses.replace(self, **{"simulator": self.simulator.changed(**changes), **own})

    def with_budget(self) -> "Descent":
        """The same, but it stops once it has worked far longer than a sound problem needs."""
        simulator, spent = self.simulator, [0.0]
        budget = max(_BUDGET, _BUDGET_RUNS * simulator.work(1, simulator.rows.sum()))

        def tally(work: float) -> None:
            spent[0] += work

        return self.changed(tally=tally, is_overdue=lambda: spent[0] > budget)

    def at(self, values: Candidates) -> Points:
        """The candidates, with the best values for their linear unknowns."""
        points = self._evaluated(values)
        if not self.linear.any():
            return points
        ridge = np.where(self.simulator.spread(self.linear), self._ridge(points.triangles), _HELD)
        step = self._solved(points.triangles, ridge)
        if (off := np.flatnonzero(self._promise(points.triangles, step) > _NEARLY_SOLVED)).size:
            solved = self._evaluated(values[off] + step[off])
            better = solved.cost < points.cost[off]
            points[off[better]] = solved[better]
        return points

    def descend(self, points: Points, steps: int, least_gain: float, knee: Any = 0.1) -> Points:
        """Take up to so many steps, while they promise to lower the cost by `least_gain`.

        The knee is that share of each starting value.
        """
        points = points[np.arange(len(points))]
        knees = knee * np.where(points.values, np.abs(points.values), 1.0)
        idle, growth = np.zeros(len(points), int), np.full(len(points), 2.0)
        for _ in range(steps):
            moving = np.flatnonzero(np.isfinite(points.cost) & (idle < _PATIENCE))
            if not moving.size or self.is_overdue():
                break
            now = points[moving]
            values, promised = self._stepped(now, knees[moving])
            if (promised < least_gain).any():
                undamped = self._solved(now.triangles, self._ridge(now.triangles))
                goes_on = self._promise(now.triangles, undamped) > least_gain
                idle[moving[~goes_on]] = _PATIENCE
                if not goes_on.any():
                    break
                moving, now = moving[goes_on], now[goes_on]
                values, promised = values[goes_on], promised[goes_on]
            tried = self.at(values)
            gained = -np.expm1(tried.cost - now.cost)
            better = gained > 0
            share = gained / np.maximum(promised, 1e-300)
            easing = np.where(share > 0.7, 0.1, np.where(share > 0.25, 0.5, 1.5))
            damping = now.damping * np.where(better, easing, growth[moving] * 2)
            growth[moving] = np.where(better, 2.0, growth[moving] * 2)
            points[moving[better]] = tried[better]
            points.damping[moving] = np.clip(damping, 1e-30, 1e60)
            promised[damping > _STALLED] = 0.0  # what is left is rounding in the linear unknowns
            idle[moving] = np.where(np.fmax(promised, gained) > least_gain, 0, idle[moving] + 1)
        points.settled = idle >= _PATIENCE
        return points

    def have_no_effect(self, points: Points) -> Bool[np.ndarray, "candidates unknowns"]:
        effects = self.simulator.spread(np.abs(points.triangles[..., :-1]).max(axis=(1, 2)))
        return effects * np.maximum(np.abs(points.values), 1) < 1e-3

    def _evaluated(self, values: Candidates) -> Points:
        factors, strain = self.simulator.factors(values)
        readings, count = self.simulator.readings, len(values)
        squares = np.einsum("ceoj,ceoj->ceo", factors[..., -1], factors[..., -1])
        variances = self.weights.variances(squares.sum(axis=1), readings)
        total = max(readings.sum(), 1)
        cost = np.log(variances) @ readings / total
        factors *= (total * variances)[:, None, :, None, None] ** -0.5
        triangles = factors.reshape(*factors.shape[:2], -1, factors.shape[-1])
        failed = ~(np.abs(triangles) < 1e100).all(axis=(1, 2, 3)) | ~np.isfinite(cost)
        triangles[failed], cost[failed] = 0.0, np.inf
        if len(readings) > 1:
            triangles = np.asarray(np.linalg.qr(triangles, mode="r"))
        flags = np.full(count, 0.1), np.zeros(count, bool)
        return Points(values.copy(), cost, triangles, squares, strain, *flags)

    def _stepped(self, now: Points, knees: Candidates) -> tuple[Candidates, Column]:
        """The ends of the damped steps, and the share of the squared misfit that each promises."""
        spread, old = self.simulator.spread, now.values
        low, high, linear = spread(self.low), spread(self.high), spread(self.linear)
        units = np.hypot(old, knees)  # d value / dw
        damping = np.where(linear, self._ridge(now.triangles), now.damping[:, None] ** 0.5 / units)
        step = self._solved(now.triangles, damping)

        least, most = old + _TO_THE_EDGE * (low - old), old + _TO_THE_EDGE * (high - old)
        ends = lambda step: knees * np.sinh(np.arcsinh(old / knees) + step / units)  # noqa: E731
        held = np.zeros(old.shape, bool)
        # What would leave its range stops at the edge, and the others make up for that.
        for _ in range(3):
            if not (outside := ~held & ((ends(step) < least) | (ends(step) > most))).any():
                break
            held |= outside
            edge = np.where(held, np.clip(old + step, least, most) - old, 0.0)
            step = edge + self._solved(self._after(now.triangles, edge), damping + _HELD * held)

        longest = np.abs(np.where(linear, 0.0, step / units)).max(axis=1, initial=0.0)
        step /= np.maximum(longest / _LONGEST_STEP, 1.0)[:, None]
        new = np.clip(np.where(linear | held, old + step, ends(step)), least, most)
        return new, self._promise(now.triangles, step)

    def _promise(self, triangles: Triangles, step: Candidates) -> Column:
        before, after = triangles[..., -1], self._after(triangles, step)[..., -1]
        return np.einsum("cej,cej->c", before - after, before + after)

    def _after(self, triangles: Triangles, step: Candidates) -> Triangles:
        """The triangles with the misfit that is expected after a step."""
        moved = triangles.copy()
        moved[..., -1] -= (triangles[..., :-1] @ self.simulator.by_run(step)[..., None])[..., 0]
        return moved

    def _ridge(self, triangles: Triangles) -> Candidates:
        squares = np.einsum("ceij,ceij->cj", triangles[..., :-1], triangles[..., :-1])
        return self.simulator.spread(np.where(squares > 1e-200, _RIDGE * np.sqrt(squares), _HELD))

    def _solved(self, triangles: Triangles, damping: Candidates) -> Candidates:
        """The step that makes ‖misfit − slopes·step‖² + ‖damping·step‖² least."""
        free, (count, *_, width) = len(self.simulator.layout.free), triangles.shape
        held = np.where(self.low == self.high, _HELD, self.simulator.by_run(damping))
        columns = triangles * np.append(held < _HELD, np.ones_like(held[..., :1]), -1)[..., None, :]
        held = np.where(held < _HELD, held, 1.0)

        def damped(rows: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
            extra = diagonal[..., None] * np.eye(diagonal.shape[-1], rows.shape[-1])
            return np.asarray(np.linalg.qr(np.concatenate([rows, extra], axis=-2), mode="r"))

        own = damped(columns, held[..., :free]) if free else columns
        shared = damped(own[..., free:, free:].reshape(count, -1, width - free), held[:, 0, free:])
        step = np.linalg.solve(shared[:, :-1, :-1], shared[:, :-1, -1:])
        left = own[..., :free, -1:] - own[..., :free, free:-1] @ step[:, None]
        starts = np.linalg.solve(own[..., :free, :free], left)
        return np.hstack([step[..., 0], starts.reshape(count, -1)])
