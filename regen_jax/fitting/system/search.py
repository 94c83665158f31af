"""Looking for the least cost of all, from many starts and by several routes.

A free simulation that starts far from the truth soon drifts out of step with the log, and its cost
then has many false minima. So some starts are first fitted while the simulation is *pulled* towards
the readings, or on the first part of the log alone, and are then let go by stages. Each of these
routes fails on some systems, so every round takes all of them. It also tries changed copies of the
best fits so far.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..uncertainty import is_correlated
from .descent import Descent, Points, Weights
from .simulator import IMPLICIT_WORK, Candidates
from .starts import Starts

Route = list[dict[str, Any]]
"""For each stage before the last, its settings for the simulator."""

# Work is in about the seconds of one core.
MOST_WORK, _LAST_WORK = 24.0, 32.0  # after which no batch is begun, and no step is taken
_LEAST_WORK, _BATCH_WORK = 0.5, 0.4
_FEWEST, _MOST = 8, 96  # starts in a batch
_UPSETS = 1.5, 1.0, 2.5, 3.5  # by round
_PULLS = 0.7, 0.2, 0.05, 0.01, 0.002
_HORIZONS = 1 / 64, 1 / 16, 1 / 4
_JOGS = 0.05, 0.5  # a system with kinks has many minima close together
_ROUGH = 1e-3  # the simulation's tolerance on the way
_KEPT = 24  # minima
_SAME_COST, _SAME_VALUE = 1e-3, 0.03
_AS_GOOD = 4e-3  # in cost; the simulation's own error can reach half of this
_AMPLE_READINGS = 60  # in which a false minimum would leave a visible pattern
_STRAINED = 0.5  # of the allowance of steps, from which that may be holding a descent back
_STIFF_FROM, _MOST_ALLOWANCE = 5.0, 300.0  # steps for each row
# An unstable plant's slopes pass this size, and grow by this factor in the log's second half.
_TOO_SENSITIVE, _EXPONENTIAL = 1e3, 30.0


class Search:
    """The search on one set of experiments.

    Attributes:
        descent: Its simulator ends with the solver, and any pull, that the system needs.
        minima: The best that were found, all different, the best first.
        finders: How many batches of fresh starts have found the best.
    """

    def __init__(self, descent: Descent, starts: Starts, progress: Callable[[float], None]) -> None:
        self.work, self._starts, self._progress = 0.0, starts, progress
        self.descent = descent.changed(tally=self._count, is_overdue=lambda: self.work > _LAST_WORK)
        self.minima = self.descent.at(starts.typical(descent.simulator.experiments)).best(1)
        self._found: list[float] = []
        self._pulled: tuple[float, float, Candidates] | None = None
        self._improved_at, self._stiff_from = 0.0, _STIFF_FROM
        self._overrun = 0.0  # the greatest share of a batch that has run out of steps

    @property
    def finders(self) -> int:
        return int((np.array(self._found) < self.minima.cost[0] + _AS_GOOD).sum())

    @property
    def confirmed(self) -> bool:
        return self.finders > 1 or is_noise(self.descent, self.minima[:1])

    @property
    def unmetered(self) -> Descent:
        """The descent, for work that is no part of this search."""
        return self.descent.changed(tally=lambda work: None, is_overdue=lambda: False)

    def run(self, seeds: Candidates | None = None) -> None:
        """Search until only noise is left, the best has long stood, or the work is used up."""
        self._settle(self.descent, self.minima.values if seeds is None else seeds, _FEWEST)
        if self.descent.linear.all() and len(self.minima) and not self._starts.layout.pulls:
            self._found = [self.minima.cost[0]] * 2  # there is only one minimum
            return
        if seeds is not None and len(self.minima):
            self._mutate()
        for number in range(1000):
            # Every third round searches the linear unknowns too, which has other false minima.
            linear = self.descent.linear & (number % 3 < 2)
            for route in self._routes():
                self._follow(route, self.descent.changed(linear=linear), _UPSETS[number % 4])
                self._choose_solver(doubtful=number == 1)
                if self.work > MOST_WORK and len(self.minima):
                    break
            if len(self.minima):
                self._choose_pull()
                if self.descent.linear.all():
                    return
                self._mutate()
                if self._is_done(number):
                    return
            if self.work > MOST_WORK or (number > 7 and not len(self.minima)):
                return

    def _is_done(self, number: int) -> bool:
        ample = self.descent.simulator.readings.max() >= _AMPLE_READINGS
        if ample and is_noise(self.descent, self.minima[:1]):
            return self.finders > 1 or self.work > 1.5 * self._improved_at
        stood = self.work > max(2.5 * self._improved_at, _LEAST_WORK)
        # The longer the best has stood, the fewer batches need have found it.
        needed = (
            min(self.descent.simulator.layout.unknowns, 5) - (self.work - self._improved_at) / 3
        )
        return stood and number > 0 and self.finders > max(needed, 1)

    def _count(self, work: float) -> None:
        self.work += work
        self._progress(min(self.work / MOST_WORK, 1.0))

    def _routes(self) -> Iterator[Route]:
        simulator = self.descent.simulator
        layout, rows = simulator.layout, simulator.rows.max()
        yield []
        if layout.pulls:
            yield [{"pull": x} for x in _PULLS if x * rows > 1 and x > simulator.pull]
        if layout.form.states or self._starts.balances.angles:
            fewest = 2 * layout.unknowns / simulator.readings.sum()
            yield [{"horizon": share} for share in _HORIZONS if share > fewest]

    def _batch(self, descent: Descent) -> int:
        """How many starts a batch can afford, at about 40 simulations each."""
        simulator = descent.simulator
        steps = (simulator.rows + 50).sum() * bool(simulator.layout.form.states)
        return int(np.clip(_BATCH_WORK / 40 / simulator.work(1, steps), _FEWEST, _MOST))

    def _follow(self, route: Route, descent: Descent, upset: float) -> None:
        """Take a batch of fresh starts along a route."""
        count, simulator = self._batch(descent), descent.simulator
        # The outputs count alike at first. By its own noise, one could be fitted and the rest not.
        even = descent.changed(weights=Weights.pooled(1 / self._starts.variations))
        stages = [even.changed(tolerance=_ROUGH, **settings) for settings in route or [{}]]
        many = count * (4 if simulator.layout.form.states else 12)
        drawn = stages[0].at(self._starts.drawn(simulator.experiments, many, upset))
        self._overrun = np.maximum(self._overrun, np.mean(drawn.strain >= 1))
        # The lowest costs often belong to a model that does nothing, so others are taken too.
        order = np.argsort(drawn.cost)[: np.isfinite(drawn.cost).sum()]
        others = self._starts.random.permutation(order[count // 2 :])
        values = drawn.values[np.concatenate([order[: count // 2], others[: count // 2]])]
        knee: Any = self._starts.random.choice([1e-3, 0.1, 0.5], (len(values), 1))
        for number, stage in enumerate(stages):
            if not len(values):
                return
            points = stage.descend(stage.at(values), 8 if number else 15, 1e-3, knee)
            points = _different(points.best(count), max(count >> number, _FEWEST))
            values, knee = points.values, 0.1
            pull = stage.simulator.pull
            if pull and len(points) and (not self._pulled or points.cost[0] < self._pulled[0]):
                self._pulled = points.cost[0], pull, values[:1]
        self._found.append(self._settle(descent, values, count))

    def _settle(self, descent: Descent, values: Candidates, count: int) -> float:
        """Descend with ever fewer of these candidates, keep the minima, and give the least cost."""
        if not len(values):
            return np.inf
        points = descent.at(values)
        for share, steps, gain in (1, 8, 1e-3), (3, 20, 1e-4), (10, 60, 1e-6):
            points = _different(points.best(len(points)), max(count // share, _FEWEST // 2))
            points = descent.descend(points, steps, gain)
        least = points.cost.min(initial=np.inf)
        if least < self.minima.cost.min(initial=np.inf) - _AS_GOOD:
            self._improved_at = self.work
        self.minima = _different((self.minima + points).best(2 * _KEPT), _KEPT)
        return least

    def _mutate(self) -> None:
        """Try copies of the best minima, with a few unknowns drawn afresh, turned or jogged."""
        count = self._batch(self.descent)
        random, simulator = self._starts.random, self.descent.simulator
        parents = self.minima[np.minimum(random.geometric(0.35, count), len(self.minima)) - 1]
        fresh = random.permutation(self._starts.drawn(simulator.experiments, count, 1.5))[:count]
        old = parents.values
        kind = random.integers(4, size=(count, 1))
        jogged = old * np.exp(random.choice(_JOGS, (count, 1)) * random.normal(size=old.shape))
        new = np.where(kind == 0, -old, np.where(kind == 1, jogged, fresh))
        share = np.where(kind == 1, 0.8, random.uniform(0, 0.5, (count, 1)))
        luck = random.random(old.shape) + simulator.spread(self.descent.linear)
        chosen = (luck < share) | (luck == luck.min(axis=1, keepdims=True))
        values = np.where(chosen, new, old)
        # No descent can move an unknown that has no effect, such as a limit that is never reached.
        idle = self.descent.have_no_effect(parents)
        low, high = map(simulator.spread, (self.descent.low, self.descent.high))
        self._settle(
            self.descent, np.where(idle | (values < low) | (values > high), fresh, values), count
        )

    def _choose_solver(self, doubtful: bool) -> None:
        """Allow more steps if they hold the best fit back, and implicit ones if those may help."""
        while self.work < MOST_WORK:
            simulator, strain = self.descent.simulator, self.minima.strain[:1].sum()
            # Newton's method would fail at each jump.
            may_try = not (simulator.stiff or simulator.layout.jumps)
            if may_try and strain * simulator.allowance > self._stiff_from:
                self._try_implicit()
            elif strain > _STRAINED and simulator.allowance < _MOST_ALLOWANCE:
                self._change(allowance=4 * simulator.allowance)
            elif may_try and self._overrun > (0.5 if doubtful else 0.9):
                self._try_implicit()
            else:
                return

    def _try_implicit(self) -> None:
        """Search on with the implicit solver, and keep that if the best fit then needs it."""
        self.minima = self.minima[:_FEWEST]
        self._change(stiff=True)
        if not len(self.minima) or not is_noise(self.descent, self.minima[:1]):
            self._follow([], self.descent, _UPSETS[0])
        self._overrun = np.nan  # it is no reason to try again
        if len(best := self.minima.values[:1]):
            roomy = (
                self.descent.changed(stiff=x, allowance=_MOST_ALLOWANCE) for x in (False, True)
            )
            explicit, implicit = (_MOST_ALLOWANCE * one.at(best).strain[0] for one in roomy)
            stiff = bool(explicit > min(IMPLICIT_WORK * implicit / 2, _MOST_ALLOWANCE / 2))
            self._stiff_from = max(self._stiff_from, 2 * explicit)
            self._change(stiff=stiff, allowance=max(3 * (implicit if stiff else explicit), 5.0))

    def _choose_pull(self) -> None:
        """Go on with a pull if that fits far better, with a model that cannot run freely."""
        descent = self.descent
        if self._pulled is None or descent.simulator.pull:
            return
        cost, pull, values = self._pulled
        even = descent.changed(weights=Weights.pooled(1 / self._starts.variations))
        if even.at(self.minima.values[:1]).cost[0] < max(cost + np.log(4), np.log(0.01)):
            return
        kept_near = descent.simulator.changed(pull=pull, pulled_slopes=False)
        runs = (kept_near.changed(horizon=share).factors(values)[0] for share in (0.5, 1.0))
        half, whole = (np.abs(factors[..., :-1]).max() for factors in runs)
        if whole < max(_EXPONENTIAL * half, _TOO_SENSITIVE * kept_near.rows.sum() ** 0.5):
            return
        # Too strong a pull lets the noise in, and that biases the fit.
        tries = [descent.changed(pull=share) for share in (0.4, *_PULLS)]
        fits = [one.descend(one.at(values), 20, 1e-4) for one in tries]
        chosen = int(np.argmin([one.cost[0] for one in fits]))
        self.minima, self._found = self.minima + fits[chosen], []
        self._change(pull=tries[chosen].simulator.pull)

    def _change(self, **settings: Any) -> None:
        """Change the simulator, and find the minima so far again with that."""
        self.descent, values = self.descent.changed(**settings), self.minima.values
        self.minima = self.minima[:0]
        self._settle(self.descent, values, _FEWEST)


def is_noise(descent: Descent, best: Points) -> bool:
    """Whether a fit leaves only white noise, or the simulation's own error."""
    simulator = descent.simulator
    error = 30 * simulator.tolerance if simulator.layout.form.states else 1e-10
    if best.squares.sum() < error**2 * simulator.readings.sum():
        return True
    misfits = np.concatenate([x[..., -1] for x, _ in simulator.trace(best.values[0])])
    # A formula's rows may come in any order, which would hide a pattern.
    inputs = np.concatenate([one.inputs for one in simulator.experiments])
    orders = [] if simulator.layout.form.states else np.argsort(inputs.T, kind="stable")
    signals = (one for order in (slice(None), *orders) for one in misfits[order].T)
    return not any(is_correlated(one[np.isfinite(one)]) for one in signals)


def _different(points: Points, most: int) -> Points:
    """The first of each set of points that are the same. They are in order of cost."""
    values, cost = points.values, points.cost
    apart = np.abs(values[:, None] - values) > _SAME_VALUE * np.maximum(np.abs(values), 1e-3)
    level = np.abs(cost[:, None] - cost) < _SAME_COST
    repeated = np.tril(level & ~apart.any(axis=2), -1).any(axis=1)
    # A flat valley has any number of points of one cost, which would crowd out all else.
    crowd = np.tril(level & ~repeated, -1).sum(axis=1)
    return points[np.flatnonzero(~repeated & (crowd < max(most // 3, 2)))[:most]]
