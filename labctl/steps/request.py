"""What a step asks of the operator."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Request:
    """Something for the operator to do, with all sources safe."""

    text: str
    topic: str = ""
    """What it rewires, such as an analyser's name. The last request on each topic is asked again on resume."""
    connection: Mapping[str, Any] = field(default_factory=dict)
    """The same for the simulated operator."""
    change: str = ""
    """A shorter way to get there from the request before."""
