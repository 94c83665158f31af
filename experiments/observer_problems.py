"""Plants for the observers, each with random runs and their Cramér–Rao bounds."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import regen_jax as rj
from regen_jax.core.runge_kutta import rk4_step
from regen_jax.observers.model import SystemModel

SUBSTEPS = 8


class Trial(NamedTuple):
    """A log, and the truth. The last two have the parameters, then the states at the last row."""

    log: dict[str, np.ndarray]
    states: np.ndarray
    truth: np.ndarray
    bound: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A system whose parameters are drawn evenly in the logarithm from all of their ranges.

    Attributes:
        starts: The least and the most of each state's start.
        drive: The input at each of some times, from a random generator. It holds between rows.
    """

    system: rj.System
    dt: float
    rows: int
    noise: float
    starts: list[tuple[float, float]]
    drive: Callable[[np.ndarray, np.random.Generator], np.ndarray] | None = None

    def trial(self, seed: int, theta: Any = None) -> Trial:
        random, system = np.random.default_rng(seed), self.system
        if theta is None:
            theta = np.exp(random.uniform(*np.log([system.ranges[x] for x in system.parameters]).T))
        start, t = random.uniform(*np.transpose(self.starts)), self.dt * np.arange(self.rows)
        inputs = self.drive(t, random)[:, None] if self.drive else np.zeros((self.rows, 0))
        (slopes, ends), (outputs, states) = self._simulated(np.r_[theta, start], inputs)
        known = {str(state) for state, _ in system.form.starts}
        free = [name not in known for name in (*system.parameters, *system.states)]
        spread = np.linalg.pinv(np.asarray(slopes)[:, free] / self.noise, rtol=1e-13)
        bound = np.linalg.norm(np.asarray(ends)[:, free] @ spread, axis=1)
        log = dict(zip(system.inputs, inputs.T, strict=True))
        log[system.outputs[0]] = np.asarray(outputs) + self.noise * random.normal(size=self.rows)
        return Trial(log, np.asarray(states), np.r_[theta, states[-1]], bound)

    @functools.cached_property
    def _simulated(self) -> Callable[..., Any]:
        model, q = SystemModel(self.system), len(self.system.parameters)

        def run(unknowns: Any, inputs: Any) -> Any:
            def row(x: Any, u: Any) -> Any:
                def slope(x: Any, _: None) -> Any:
                    return jnp.stack(model.form.slopes(model.values(0.0, x, u, unknowns[:q])))

                def step(_: int, x: Any) -> Any:
                    return rk4_step(slope, self.dt / SUBSTEPS, x, (None,) * 3)[0]

                named = model.form.named(model.values(0.0, x, u, unknowns[:q]))
                return jax.lax.fori_loop(0, SUBSTEPS, step, x), (named[model.outputs[0]], x)

            outputs, states = jax.lax.scan(row, unknowns[q:], inputs)[1]
            return (outputs, jnp.r_[unknowns[:q], states[-1]]), (outputs, states)

        return jax.jit(jax.jacfwd(run, has_aux=True))


def within_five(**nominal: float) -> str:
    return "".join(f"\n{x / 5:g} < {name} < {5 * x:g}" for name, x in nominal.items())


def levels(low: float, high: float, rows: int) -> Callable[..., np.ndarray]:
    """An input that takes a new random level every so many rows."""
    return lambda t, random: np.repeat(random.uniform(low, high, len(t)), rows)[: len(t)]


BOOST = """
L := 1e-3
C := 470e-6
L*current' = source - (1 - duty)*voltage
C*voltage' = (1 - duty)*current - load*voltage
"""
BATTERY = """
soc' = current/(2.9*3600)
tau*v' + v = R1*current
voltage = 3.4 + 0.8*soc + v + R0*current
v(0) = 0
0 < soc(0) < 1
"""
MONOD = """
growth := rate*food/(half + food)
biomass' = (growth - dilution)*biomass
food' = dilution*(10 - food) - growth*biomass/share
0 < food(0) < 12
0 < biomass(0) < 2
"""
PENDULUM = "angle'' + damping*angle' + gravity*sin(angle) = gain*torque"
DC_MOTOR = """
L*current' + R*current + 0.05*speed = volts
J*speed' + friction*speed = 0.05*current
"""
TANKS = """
upper' = pump*flow - drain*sqrt(upper)
lower' = drain*sqrt(upper) - outlet*sqrt(lower)
0 < upper(0) < 5
"""


def _system(text: str, drive: str, measured: str | None = None) -> rj.System:
    return rj.System(text, inputs=[drive], measured=[measured] if measured else [])


def boost(ranges: str = within_five(source=12, load=0.1), noise: float = 0.1) -> Problem:
    def duty(t: np.ndarray, _: Any) -> np.ndarray:
        return 0.5 + 0.1 * np.sin(300 * t)

    system = _system(BOOST + ranges, "duty", "voltage")
    return Problem(system, 50e-6, 2000, noise, [(0, 5), (10, 25)], duty)


PROBLEMS = {
    "battery": Problem(
        _system(BATTERY + within_five(tau=30, R1=0.02, R0=0.03), "current"),
        *(1.0, 3000, 0.002, [(0.5, 0.9), (0, 0)], levels(-4, 3, 40)),
    ),
    "Monod reactor": Problem(
        _system(MONOD + within_five(rate=1.0, half=2, share=0.5), "dilution", "biomass"),
        *(0.1, 2000, 0.01, [(0.2, 1), (5, 10)], levels(0.0, 0.25, 100)),
    ),
    "pendulum": Problem(
        _system(PENDULUM + within_five(damping=0.4, gravity=9.81, gain=2), "torque", "angle"),
        *(0.01, 2000, 0.02, [(-1, 1), (-1, 1)], levels(-0.5, 0.5, 50)),
    ),
    "DC motor": Problem(
        _system(DC_MOTOR + within_five(L=0.02, R=2, J=2e-4, friction=2e-4), "volts", "current"),
        *(0.002, 3000, 0.02, [(0, 0), (-50, 50)], levels(-12, 12, 100)),
    ),
    "two tanks": Problem(
        _system(TANKS + within_five(pump=0.1, drain=0.1, outlet=0.1), "flow", "lower"),
        *(1.0, 2000, 0.02, [(0.5, 4), (0.5, 4)], levels(0.2, 2, 50)),
    ),
}


MOTOR = """
L*ia' = va - R*ia + flux*speed*sin(angle)
L*ib' = vb - R*ib - flux*speed*cos(angle)
angle' = speed
speed' = ?
"""


def motor_log(
    seed: int, speed: Callable[[np.ndarray], np.ndarray], rough: bool, rows: int = 10_000
) -> dict[str, np.ndarray]:
    """A permanent-magnet motor under current control, at 10 kHz, with its true electrical angle.

    It has 0.4 Ω, 0.6 mH and 8 mWb. A `rough` one has 25% more resistance than that, a salient
    rotor, a fifth harmonic, and an inverter whose dead time takes 0.25 V from each phase.
    """
    random, dt, parts = np.random.default_rng(seed), 1e-4, 10
    speeds = speed(np.arange(rows * parts) * dt / parts)
    angles = random.uniform(-np.pi, np.pi) + np.cumsum(speeds) * dt / parts
    resistance, (direct, across) = (0.5, (0.5e-3, 0.7e-3)) if rough else (0.4, (0.6e-3, 0.6e-3))
    phases, turns = np.exp(2j * np.pi / 3 * np.arange(3)), np.exp(1j * angles)
    magnets = 8e-3 * (turns + 0.01 * rough * turns**-5)
    noise = 0.03 * random.normal(size=(rows, 2)) @ [1, 1j]
    flux, current, integral, found = magnets[0], 0j, 0j, []
    for row in range(rows):
        turn, reading = turns[row * parts], current + noise[row]
        error = 1j * (3 + 2 * np.sin(7 * row * dt)) - reading / turn
        integral += 600 * dt * error
        voltage = (error + integral) * turn
        found.append((reading.real, reading.imag, voltage.real, voltage.imag, angles[row * parts]))
        for k in range(row * parts + 1, min((row + 1) * parts + 1, rows * parts)):
            lost = rough * 0.25 * 2 / 3 * (np.sign((current / phases).real) * phases).sum()
            flux += dt / parts * (voltage - lost - resistance * current)
            own = (flux - magnets[k]) / turns[k]
            current = (own.real / direct + 1j * own.imag / across) * turns[k]
    return dict(zip(("ia", "ib", "va", "vb", "angle"), np.transpose(found), strict=True))
