"""Keeps the computer from sleeping."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def kept_awake() -> Iterator[None]:
    """Where the system offers no way, as on a server, it does not sleep either."""
    import wakepy

    with ExitStack() as awake:
        with warnings.catch_warnings(action="ignore"):
            awake.enter_context(wakepy.keep.running(on_fail="pass"))
        yield
