"""Chooses the picture that suits a dataset."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

import numpy as np

from labctl.common.errors import InputError, suggest
from labctl.common.lazy import xr
from labctl.datasets import FLAGS, PORT_AXES, unit_of
from labctl.views import panels
from labctl.views.picture import Picture, View, finished, overlaid, pretty
from labctl.views.quantities import Item, companions, figure_of, has_level, quantity_of, reference_in, size_of
from labctl.views.wishes import grant

KINDS = ("auto", "db", "phase", "smith", "parts", "lines", "map")
_MOST_PANELS = 36
_FIT_RESULTS = ("measured", "model", "relative_rms", "offset", "nrmse")
_FORMS = {"db": ("size",), "phase": ("phase",), "smith": ("smith",), "parts": ("real", "imaginary"), "map": ("size",)}


def _s_name(out: str, into: str) -> str:
    """S21, Sdd21 or S(10,1)."""
    first, second = (re.fullmatch(r"([dcs]?)(\d)", port) for port in (out, into))
    return f"S{first[1]}{second[1]}{first[2]}{second[2]}" if first and second else f"S({out},{into})"


def _is_network(array: xr.DataArray) -> bool:
    return array.dtype.kind == "c" and all(port in array.coords for port in PORT_AXES)


def _variables(data: xr.Dataset) -> list[str]:
    """Those that are drawn in their own right, the richest first."""
    names = [str(name) for name in data.data_vars]
    hidden = {FLAGS, *(other for name in names for other in companions(data, name).values())}
    hidden |= {"reasons"} if "calibration" in data.attrs else set()
    kept = [name for name in names if name not in hidden and data[name].size]
    return sorted(kept, key=lambda name: (not _is_network(data[name]), -data[name].ndim))


def _is_held(data: xr.Dataset, name: str) -> bool:
    """A value of a fit's netlist that was kept fixed."""
    is_value = "netlist" in data.attrs and name not in _FIT_RESULTS
    return is_value and not companions(data, name) and np.unique(data[name]).size == 1


def _is_difference(data: xr.Dataset, name: str) -> bool:
    return "reference" in data.attrs and name.endswith(("_difference", "_deviation"))


def _less_reference(data: xr.Dataset, name: str) -> xr.Dataset:
    """A reference differs from itself by nothing."""
    for axis, index in reference_in(data).items():
        data = data.drop_isel({axis: index})
        data = data.squeeze(axis) if data[name].shape == (1,) else data
    return data


def _items(whole: xr.Dataset) -> Iterator[Item]:
    names = _variables(whole)
    networks = [name for name in names if _is_network(whole[name])]
    for name in names:
        data = _less_reference(whole, name) if _is_difference(whole, name) else whole
        if name in networks:
            prefix = "" if name == networks[0] and name.rpartition(".")[2] == "s" else f"{name} "
            axes = [port for port in PORT_AXES if port in data[name].dims]
            for index in np.ndindex(*(data.sizes[axis] for axis in axes)):
                entry = data.isel(dict(zip(axes, index, strict=True)))
                out, into = (str(entry[port].values) for port in PORT_AXES)
                yield Item(prefix + _s_name(out, into), name, entry, out == into)
        elif name == "measured" and "term" in data[name].dims:
            for number, term in enumerate(data["term"].values.astype(str)):
                ports = re.fullmatch(r"S\((\w+),(\w+)\)", term)
                title = _s_name(ports[1], ports[2]) if ports else term
                yield Item(title, name, data.isel(term=number), bool(ports and ports[1] == ports[2]))
        elif _is_held(data, name):
            yield Item(f"{name} (held)", name, data[[name]].isel(dict.fromkeys(data[name].dims, 0)))
        else:
            yield Item(name, name, data)


def titles(data: xr.Dataset) -> list[str]:
    """What `View.only` can name."""
    return [item.title for item in _items(data)]


def _adds_nothing(item: Item, view: View) -> bool:
    """Such a variable is drawn only when it is asked for, or has a limit."""
    data, name = item.data, item.variable.rpartition(".")[2]
    if any(size_of(data, str(other)) == item.variable for other in data.data_vars):
        return True  # its limits go to the complex variable's panel
    if any(entry.get("variable") in (name, item.variable) for entry in view.limits):
        return False
    return (
        (name == "position" and "delay" in item.array.dims)  # a straight line
        or (name in ("magnitude", "phase") and "v50" in data)  # v50 once more
        or (name == "nrmse" and item.array.ndim > 0)  # relative_rms, scaled
        or (name.endswith("_repeatability") and [data.sizes[axis] for axis in reference_in(data)] == [2])
    )


def _chosen(items: list[Item], view: View) -> list[Item]:
    def names(item: Item) -> set[str]:
        return {name.lower() for name in (item.title, item.variable, item.variable.rpartition(".")[2])}

    for wanted in view.only:
        if items and not any(wanted.lower() in names(item) for item in items):
            raise InputError(f"there is no '{wanted}' to draw{suggest(wanted, (item.title for item in items))}")
    if view.only:
        return [item for item in items if names(item) & {wanted.lower() for wanted in view.only}]
    return [item for item in items if not _adds_nothing(item, view)] or items


def _layout(items: list[Item], view: View) -> tuple[list[tuple[Item, str]], int]:
    """The form in which each item is drawn, and the number of columns if that matters."""
    complex_ = [item for item in items if item.array.dtype.kind == "c" and unit_of(item.array) != "1/m"]
    real = [(item, "value") for item in items if item.array.dtype.kind != "c"]
    # A propagation constant's parts, loss and phase, say more than its magnitude.
    real += [
        (i, form) for i in items if i.array.dtype.kind == "c" and unit_of(i.array) == "1/m" for form in _FORMS["parts"]
    ]
    matrix = [item for item in complex_ if item.variable == complex_[0].variable and _is_network(item.array)]
    side = round(len(matrix) ** 0.5)
    columns = side if side**2 == len(matrix) > 1 and side <= 6 and not view.only else 0
    if view.kind == "smith":
        shown = [item for item in complex_ if item.reflection or (view.only and not unit_of(item.array))]
        return [(item, "smith") for item in shown], 0
    if view.kind == "db":
        real = [(item, "size" if has_level(item.array) else form) for item, form in real]
    if view.kind in _FORMS:
        forms = [(item, form) for item in complex_ for form in _FORMS[view.kind]]
        return forms + (real if view.kind in ("db", "map") else []), 0 if view.kind == "parts" else columns
    # The phase of a difference is mostly that of noise.
    differences = [item for item in complex_ if _is_difference(item.data, item.variable)]
    complex_ = [item for item in complex_ if not _is_difference(item.data, item.variable)]
    real = [(item, "size") for item in differences] + real
    if columns == 2 and len(complex_) == 4:
        ordered = [matrix[n] for n in (0, 2, 1, 3)]
        second = [(item, "smith" if item.reflection else "phase") for item in ordered]
        return [(item, "size") for item in ordered] + second + real, 4
    if len(complex_) > 4:
        return [(item, "size") for item in complex_] + real, columns
    forms = [(item, form) for form in ("size", "phase") for item in complex_]
    forms += [(complex_[0], "smith")] if len(complex_) == 1 and complex_[0].reflection else []
    return forms + real, len(complex_) if len(complex_) > 1 else 0


def _prepared(data: xr.Dataset, notes: list[str]) -> xr.Dataset:
    """Without axes of one point, and with a laser's curves against its current."""
    currents = [n for n, c in data.coords.items() if c.ndim == 1 and unit_of(c) == "A" and n not in data.dims]
    currents = [n for n in currents if data[data[n].dims[0]].dtype.kind != "U"]  # not a column of a list of devices
    if "threshold" in data and currents and unit_of(data[data[currents[0]].dims[0]]) != "A":
        data = data.swap_dims({data[currents[0]].dims[0]: currents[0]})
    data = data.squeeze([name for name, size in data.sizes.items() if size == 1 and name not in (*PORT_AXES, "term")])
    fixed = [c for name, c in data.coords.items() if not c.ndim and name not in (*PORT_AXES, "z0")]
    if fixed:
        notes.append(f"At {', '.join(f'{c.name} {pretty(c.item(), unit_of(c))}' for c in fixed)}.")
    if "pair" in data.coords and "port_out" in data.coords:
        notes.append("Ports are the analyser's: pair a-b has device port a on its port 1, and b on its port 2.")
    if "calibration" in data.attrs:
        notes += [f"A check failed: {reason}." for reason in np.atleast_1d(data.attrs.get("reasons", []))]
    notes += [f"Warning: {warning}." for warning in np.atleast_1d(data.attrs.get("warnings", []))[:5]]
    if "thinned_from" in data.attrs:
        notes.append(f"A preview: an even selection from {data.attrs['thinned_from']:,} points.")
    return data


def _sketch(data: xr.Dataset, view: View) -> Picture:
    picture = Picture(simulated=bool(data.attrs.get("simulated")))
    notes = picture.notes
    items = _chosen(list(_items(_prepared(data, notes))), view)
    single = [item for item in items if not item.array.ndim and not (view.kind == "smith" and item.reflection)]
    picture.figures = [figure_of(item) for item in single]
    if any(" ± " in text for _, text in picture.figures):
        notes.append("A figure's ± is one standard uncertainty.")
    titles = {item.title for item in single}
    items = [item for item in items if item.title not in titles and item.array.dtype.kind in "biufc"]
    forms, picture.columns = _layout(items, view)
    if len(forms) > _MOST_PANELS:
        notes.append(f"The first {_MOST_PANELS} of {len(forms)} panels are drawn.")
    impedance = any(item.array.dtype.kind == "c" and unit_of(item.array) == "ohm" for item in items)
    for item, form in forms[:_MOST_PANELS]:
        quantity = quantity_of(item, form, view, notes)
        # On log-log axes a capacitor or an inductor is a straight line.
        log = True if view.log is None and impedance and panels.across(item.array) == "frequency" else view.log
        crowded = quantity.data["y"].ndim == 2 and min(quantity.data["y"].shape) > 2 * panels.MOST_CURVES
        plain = not quantity.limits and "model" not in quantity.data and "repeat" not in quantity.data.dims
        if form == "smith":
            picture.panels.append(panels.smith_chart(quantity, notes))
        elif (view.kind == "map" or (view.kind == "auto" and crowded and plain)) and panels.can_map(quantity):
            picture.panels.append(panels.colour_map(quantity, log, notes))
        else:
            picture.panels.append(panels.curves(quantity, log, notes))
        if (pair := item.array.coords.get("pair")) is not None and not pair.ndim:
            picture.panels[-1].title += f", pair {pair.item()}"
    return picture


def _suits(picture: Picture, kind: str) -> bool:
    if kind == "map":
        return any(panel.map for panel in picture.panels)
    return kind in ("auto", "lines", "db") or bool(picture.panels)


@np.errstate(all="ignore")
def picture_of(data: xr.Dataset | Mapping[str, xr.Dataset], title: str = "", view: View | None = None) -> Picture:
    """The picture of a dataset, or the overlay of several by their labels."""
    view = view or View()
    if view.kind not in KINDS:
        raise InputError(f"unknown kind of plot '{view.kind}'{suggest(view.kind, KINDS)}")

    def sketch(view: View) -> Picture:
        if isinstance(data, xr.Dataset):
            return _sketch(data, view)
        view = view._replace(kind="lines") if view.kind in ("auto", "map") else view
        return overlaid({label: _sketch(each, view) for label, each in data.items()})

    picture = sketch(view)
    if not _suits(picture, view.kind):
        needs = {"map": "two axes of numbers", "smith": "a reflection"}.get(view.kind, "complex values")
        picture = sketch(view._replace(kind="auto"))
        picture.notes.append(f"A '{view.kind}' plot needs {needs}, so this is the usual picture.")
    picture.title = title
    grant(picture, view)
    return finished(picture)
