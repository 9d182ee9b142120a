"""A run's random numbers. No global generator is read or changed."""

import os
from typing import Any

from basin._core.random.chacha import ChaCha8
from basin.framework.record import Record


def seed_for(*given: int | None) -> int:
    """The first seed that is given, or else a new one, small enough for JSON and SQLite."""
    for seed in given:
        if seed is not None:
            return seed
    return int.from_bytes(os.urandom(6))


class RandomStream(ChaCha8, Record):
    """Uniform and normal numbers from a seed. Each ``stream`` number gives independent ones."""

    def __getstate__(self) -> dict[str, Any]:
        return {"key": self.key, "stream": self.stream, "position": self.position}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        super().__init__(tuple(saved["key"]), saved["stream"])
        self.position = saved["position"]
