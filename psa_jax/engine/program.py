"""The tapes of a plan, each laid out when it is first needed and then kept."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from psa_jax.engine.adjoint import with_adjoint
from psa_jax.engine.tape import Schedule, Tape, schedule
from psa_jax.engine.walk import Walk
from psa_jax.planning import Plan


def float_type() -> np.dtype:
    """The type of all computation: float64 if JAX has it on, else float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


class Tapes(NamedTuple):
    """What a query needs of a plan, as arrays. The tapes that it does not need are None.

    Attributes:
        owner: The variable of each state input.
        state: Its state within that variable.
        constants: The logs of the table entries, where these are inputs of the tapes.
    """

    owner: Int[Array, " states"]
    state: Int[Array, " states"]
    forward: Tape | None = None
    gradient: Tape | None = None
    walk: Walk | None = None
    constants: Float[Array, " constants"] | None = None


class Program:
    """A plan, ready to run."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._kept: dict[tuple[str, np.dtype], Any] = {}

    def tapes(self, *, forward: bool = False, gradient: bool = False, walk: bool = False) -> Tapes:
        """The arrays for a query."""
        return Tapes(
            *self._keep(self._states),
            forward=self._keep(self._forward) if forward else None,
            gradient=self._keep(self._gradient) if gradient else None,
            walk=self._keep(self._walk) if walk else None,
        )

    def open_tapes(self) -> Tapes:
        """The gradient's tape with table entries as inputs, so that they too have marginals."""
        gradient, constants = self._keep(self._open_gradient)
        return self.tapes()._replace(gradient=gradient, constants=constants)

    def _keep(self, build: Callable[[], Any]) -> Any:
        key = build.__name__, float_type()
        if key not in self._kept:
            with jax.ensure_compile_time_eval():
                self._kept[key] = jax.device_put(build())
        return self._kept[key]

    def _states(self) -> tuple[np.ndarray, np.ndarray]:
        return self.plan.problem.state_inputs

    def _owners(self) -> Int[np.ndarray, " inputs"]:
        """The variable or soft rule of each input."""
        problem = self.plan.problem
        sizes = np.array([*problem.sizes, *[2] * len(problem.soft)], int)
        return np.arange(len(sizes)).repeat(sizes)

    def _constants(self) -> Float[np.ndarray, "2 constants"]:
        return np.array(np.frexp(self.plan.constants), float_type())

    def _forward_schedule(self, reuse: bool) -> Schedule:
        circuit = self.plan.circuit
        return schedule(circuit, np.array([circuit.root]), self._constants(), reuse)

    def _forward(self) -> Tape:
        return self._forward_schedule(reuse=True).tape

    def _walk(self) -> Walk:
        problem, layout = self.plan.problem, self._forward_schedule(reuse=False)
        return Walk.of(self.plan.circuit, layout, problem.starts[-1], len(problem.variables))

    def _gradient(self) -> Tape:
        circuit, outputs = with_adjoint(self.plan.circuit, self._owners())
        return schedule(circuit, outputs, self._constants(), reuse=True).tape

    def _open_gradient(self) -> tuple[Tape, Float[np.ndarray, " constants"]]:
        constants = self.plan.constants
        owners = np.append(self._owners(), np.full(len(constants), -1))
        circuit, outputs = with_adjoint(self.plan.circuit, owners)
        tape = schedule(circuit, outputs, self._constants()[:, :0], reuse=True).tape
        return tape, np.log(constants).astype(float_type())
