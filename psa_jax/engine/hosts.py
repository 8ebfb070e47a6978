"""The processes that `jax.distributed` has joined, for work that each does on its own host."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Shaped

from psa_jax.engine.devices import spare_mesh
from psa_jax.errors import ModelError, PSAError, WorkerError


class WorkerLost(WorkerError):
    """The others cannot be reached any more, not even to end in order."""


class Hosts(NamedTuple):
    """This process's number, and how many there are. All must call the same methods in turn."""

    number: int = 0
    size: int = 1

    @classmethod
    def of_mesh(cls) -> Hosts:
        """The processes of the mesh that is set. Call it outside a trace."""
        if spare_mesh() is None or not jax.sharding.get_mesh().is_multi_process:
            return cls()
        joined = {device.process_index for device in jax.sharding.get_mesh().devices.flat}
        if len(joined) < jax.process_count():
            raise ModelError("The mesh must have devices of one process, or of every process.")
        return cls(jax.process_index(), jax.process_count())

    def gather(self, array: Shaped[np.ndarray, "*shape"]) -> Shaped[np.ndarray, "hosts *shape"]:
        """The array of every process, bit for bit. Their shapes and types must agree."""
        if self.size == 1 or not array.size:
            return np.broadcast_to(array, (self.size, *array.shape))
        from jax.experimental.multihost_utils import process_allgather

        # As bytes, since a device may have no 64-bit type.
        content = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        try:
            with jax.set_mesh(None):
                gathered = np.array(process_allgather(content))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            raise WorkerLost(f"Another worker was lost: {str(error).splitlines()[0]}") from None
        return gathered.view(array.dtype).reshape(self.size, *array.shape)

    def total(self, array: Any) -> np.ndarray:
        """The sum of an array over the processes, which all get the very same digits."""
        return self.gather(np.asarray(array)).sum(axis=0)

    def exchange(self, value: Any) -> list[Any]:
        """A value of every process, by way of JSON."""
        if self.size == 1:
            return [value]
        content = np.frombuffer(json.dumps(value).encode(), np.uint8)
        padding = self.gather(np.array(len(content))).max() - len(content)
        padded = np.pad(content, (0, padding), constant_values=ord(" "))
        return [json.loads(text.tobytes()) for text in self.gather(padded)]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Wait for all at the end of a block. A user's mistake in one process stops them all."""
        try:
            yield
        except PSAError as error:
            if not isinstance(error, WorkerError):
                self.exchange(str(error))
            raise
        for number, message in enumerate(self.exchange(None)):
            if message is not None:
                raise WorkerError(f"Worker {number} failed: {message}")
