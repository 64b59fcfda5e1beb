"""A dataset in which `voltage` finds `bias.voltage`, as it does in a sequence. Importing this loads xarray."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, Self

import xarray as xr


def _full_name(name: Any, known: Collection[Any]) -> Any:
    """The name as it is, unless it is the last part of exactly one of those known."""
    if not isinstance(name, str) or name in known:
        return name
    found = [str(each) for each in known if str(each).endswith(f".{name}")]
    if len(found) > 1:
        raise KeyError(f"'{name}' could be {' or '.join(found)}; give the full name")
    return found[0] if found else name


class Dataset(xr.Dataset):  # type: ignore[no-untyped-call]
    """Takes short names in `[ ]`, as attributes and in `sel`. It holds, and lists, only the full ones."""

    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        known = dict.fromkeys([*self.variables, *self.sizes])
        names = [_full_name(name, known) for name in key] if isinstance(key, list) else _full_name(key, known)
        return super().__getitem__(names)

    def __getattr__(self, name: str) -> Any:
        try:
            full = name if name.startswith("_") or name in self.attrs else _full_name(name, self.variables)
        except KeyError as ambiguity:
            raise AttributeError(*ambiguity.args) from None
        return super().__getattr__(full)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds xarray's own class, so it opens without labctl."""
        return xr.Dataset.copy, (xr.Dataset(self.data_vars, self.coords, self.attrs),)

    def sel(
        self,
        indexers: Mapping[Any, Any] | None = None,
        method: str | None = None,
        tolerance: float | Iterable[float] | None = None,
        drop: bool = False,
        **named: Any,
    ) -> Self:
        axes = dict.fromkeys([*self.coords, *self.sizes])
        full = {_full_name(name, axes): wanted for name, wanted in {**(indexers or {}), **named}.items()}
        return super().sel(full, method, tolerance, drop)


def with_short_names(data: xr.Dataset) -> xr.Dataset:
    """One that has no dotted name stays xarray's own."""
    if not any("." in str(name) for name in data.variables):
        return data
    return Dataset(data.data_vars, data.coords, data.attrs)
