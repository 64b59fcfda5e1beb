"""The formats that hold whole arrays: netCDF 3 and MATLAB 5, both through SciPy."""

from __future__ import annotations

import io
import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import scipy

from labctl.common.errors import InputError, Where
from labctl.common.flags import Flag, describe_flags
from labctl.common.lazy import xr
from labctl.datasets import FLAGS, unit_of
from labctl.formats.columns import in_base_unit
from labctl.formats.tables import join_complex

_JSON = "labctl_json"  # holds the attributes that netCDF 3 cannot
_SCIPY_OWN = ("mode", "filename", "fp", "variables", "dimensions", "data", "shape", "close", "flush", "sync")
_FLAG_MEANINGS = {
    "flag_masks": np.array(list(Flag), np.int32),
    "flag_meanings": " ".join(map(describe_flags, Flag)),
}


def _netcdf_attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    def fits(name: str, value: object) -> bool:
        simple = isinstance(value, str | float) or (type(value) is int and abs(value) < 2**31)
        return simple and bool(re.fullmatch(r"[a-z][a-z0-9_]*", name)) and name not in _SCIPY_OWN

    kept = {name: np.float64(v) if isinstance(v, float) else v for name, v in attrs.items() if fits(name, v)}
    rest = {name: value for name, value in attrs.items() if name not in kept}
    return kept | ({_JSON: json.dumps(rest, default=_plain)} if rest else {})


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _restored(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    plain = {name: v.item() if isinstance(v, np.generic) else v for name, v in attrs.items() if name != _JSON}
    return {**plain, **json.loads(attrs.get(_JSON, "{}"))}


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    """netCDF has no complex type, so `s` is stored as `s.re` and `s.im`."""
    coords: dict[str, Any] = {}
    variables: dict[str, Any] = {}
    for name, array in dataset.variables.items():
        values, attrs = array.values, _netcdf_attributes(array.attrs) | (_FLAG_MEANINGS if name == FLAGS else {})
        if values.dtype.kind in "iu":
            values = values.astype(np.int32 if np.abs(values).max() < 2**31 else float)
        parts = {".re": values.real, ".im": values.imag} if values.dtype.kind == "c" else {"": values}
        for suffix, part in parts.items():
            entry = ([quote(str(axis), "") for axis in array.dims], part, attrs)
            (coords if name in dataset.coords else variables)[quote(f"{name}{suffix}", "")] = entry
    xr.Dataset(variables, coords, _netcdf_attributes(dataset.attrs)).to_netcdf(path, engine="scipy")


def read_netcdf(data: bytes, path: Path) -> xr.Dataset:
    if not data.startswith((b"CDF\x01", b"CDF\x02")):
        cause = "this is netCDF 4; save it as netCDF 3" if data.startswith(b"\x89HDF") else "this is not netCDF 3"
        raise InputError(cause, Where(str(path)))
    try:
        stored = xr.load_dataset(io.BytesIO(data), engine="scipy", decode_times=False, decode_timedelta=False)
        found = {unquote(str(name)): array for name, array in stored.variables.items()}
        dataset = xr.Dataset(attrs=_restored(stored.attrs))
        for name, values in join_complex({name: array.values for name, array in found.items()}).items():
            source = name if name in found else f"{name}.re"
            attrs = {key: value for key, value in _restored(found[source].attrs).items() if key not in _FLAG_MEANINGS}
            if values.dtype.kind in "OS":
                values = values.astype(str)
            elif name == FLAGS:
                values = values.astype(np.uint16)
            elif "units" in attrs:
                values, attrs["units"] = in_base_unit(values, str(attrs["units"]))
            entry = ([unquote(str(axis)) for axis in found[source].dims], values, attrs)
            assign = dataset.assign_coords if quote(source, "") in stored.coords else dataset.assign
            dataset = assign({name: entry})
    except (ValueError, TypeError, LookupError, OverflowError, MemoryError, OSError) as error:
        cause = error.cause if isinstance(error, InputError) else "the netCDF file is damaged or cut short"
        raise InputError(cause, Where(str(path))) from None
    return dataset


def _identifiers(names: Iterable[Any], taken: Iterable[str] = ()) -> dict[Any, str]:
    """Distinct MATLAB names: `vna.s` becomes `vna_s`."""
    found: dict[Any, str] = {}
    for name in names:
        word = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"[^A-Za-z0-9]", "_", str(name)))[:56]
        candidates = (word if number == 1 else f"{word}_{number}" for number in range(1, 10**6))
        found[name] = next(word for word in candidates if word not in (*found.values(), *taken))
    return found


def _for_matlab(value: Any) -> Any:
    """Text stays text, lists of it become cell arrays, and what is no array becomes JSON."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind in "UO" and all(isinstance(item, str) for item in array.flat):
        return array.astype(object) if array.ndim else str(array)
    return array if array.dtype.kind in "biufc" else json.dumps(value, default=_plain)


def write_matlab(dataset: xr.Dataset, path: Path) -> None:
    """An array for each variable and axis, and the struct `labctl` with their units, axes and attributes."""
    names = _identifiers(dict.fromkeys([*dataset.variables, *dataset.dims]), ("labctl", "simulated"))
    about = {
        "units": {word: unit_of(dataset[name]) for name, word in names.items()},
        "axes": {word: " ".join(names[axis] for axis in dataset[name].dims) for name, word in names.items()},
        "attributes": {word: _for_matlab(dataset.attrs[name]) for name, word in _identifiers(dataset.attrs).items()},
        "flag_bits": {describe_flags(flag): int(flag) for flag in Flag},
    }
    contents = {word: _for_matlab(dataset[name].values) for name, word in names.items()}
    contents |= {"labctl": about, "simulated": bool(dataset.attrs.get("simulated"))}
    with path.open("wb") as file:
        scipy.io.savemat(file, contents, long_field_names=True, oned_as="column")
