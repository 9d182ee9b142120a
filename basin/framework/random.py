"""A run's random numbers. No global generator is read or changed."""

import os
from typing import Any

from basin._core.random.chacha import ChaCha8
from basin.framework.record import Record


def draw_seed() -> int:
    """A seed from the operating system, small enough to survive JSON and SQLite."""
    return int.from_bytes(os.urandom(6))


class RandomStream(ChaCha8, Record):
    """Uniform and normal numbers from a seed. Each ``stream`` number gives independent ones."""

    def __getstate__(self) -> dict[str, Any]:
        return {"key": self.key, "stream": self.stream, "position": self.position}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        super().__init__(tuple(saved["key"]), saved["stream"])
        self.position = saved["position"]
