"""Write a result as CSV, JSON or NetCDF."""

from __future__ import annotations

import csv
import json
import math
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmental.errors import CompartmentalError
from compartmental.expressions.evaluation import Array
from compartmental.files.writing import atomic_write
from compartmental.interrupts import safe_interrupts

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset, Variable

_ROW_DIMENSIONS = ("run", "time", "size")
_BYTES_IN_MEMORY = 2**29
_CELLS_AT_ONCE = 500_000
_FIRST_DATE, _LAST_DATE = np.datetime64("1678-01-01"), np.datetime64("2262-01-01")


def spreadsheet_text(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return "'" + text if text.lstrip()[:1] in tuple("=+-@") or text[:1] in ("\t", "\r") else text


def with_readable_dates(dataset: Dataset) -> Dataset:
    """Turn dates outside the years 1678 to 2261 into text, since xarray cannot read those back."""
    texts = {
        name: (variable.dims, _date_texts(variable).astype(object))
        for name, variable in dataset.variables.items()
        if variable.dtype.kind == "M"
        and ((variable.values < _FIRST_DATE) | (variable.values >= _LAST_DATE)).any()
    }
    coords = {name: texts.pop(name) for name in list(texts) if name in dataset.coords}
    return dataset.assign_coords(coords).assign(texts)


def write_netcdf(dataset: Dataset, path: Path) -> None:
    dataset = with_readable_dates(dataset)
    with atomic_write(path) as scratch:
        # HDF5 recovers badly from a full disk, so it writes to memory unless that would be large.
        if dataset.nbytes < _BYTES_IN_MEMORY:
            scratch.write_bytes(dataset.to_netcdf(engine="h5netcdf"))
        else:
            dataset.to_netcdf(scratch, engine="h5netcdf")


def write_json(dataset: Dataset, path: Path) -> None:
    """The layout of `Dataset.to_dict`, in strict JSON: NaN is null and infinity is 1e999."""

    def section(variables: Any) -> str:
        entries = (
            f'{json.dumps(name)}: {{"dims": {json.dumps(array.dims)}, '
            f'"attrs": {_json(array.attrs)}, "data": {_json_array(array.values)}}}'
            for name, array in variables.items()
        )
        return "{" + ",\n".join(entries) + "}"

    with atomic_write(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        file.write(f'{{"attrs": {_json(dataset.attrs)},\n"dims": {_json(dict(dataset.sizes))},\n')
        file.write(f'"coords": {section(dataset.coords)},\n')
        file.write(f'"data_vars": {section(dataset.data_vars)}}}\n')


def _json(value: Any) -> str:
    return json.dumps(value, default=lambda item: np.asarray(item).tolist())


def _json_array(array: Any) -> str:
    if array.dtype.kind == "M":
        array = np.datetime_as_string(array, "s")
    text = json.dumps(array.tolist())
    if array.dtype.kind == "f":
        return text.replace("NaN", "null").replace("Infinity", "1e999")
    return text


def write_csv(dataset: Dataset, path: Path) -> None:
    """A row for each run and time (or size), and a column for each name and stratum."""
    rows = _row_dimensions(dataset)
    dataset = dataset.drop_vars(left_out_of_csv(dataset))
    leading = {dim: dataset[dim].variable for dim in rows}
    if "time" in rows and has_dates(dataset):
        dates = dataset["date"].variable
        leading["date"] = dates.copy(data=_date_texts(dates))
    header = list(leading)
    for name, array in dataset.data_vars.items():
        strata = product(*(dataset[dim].values.tolist() for dim in array.dims if dim not in rows))
        header += [f"{name}[{', '.join(labels)}]" if labels else str(name) for labels in strata]
    variables = [*leading.values(), *(array.variable for array in dataset.data_vars.values())]
    sizes = {dim: dataset.sizes[dim] for dim in rows}
    with atomic_write(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        # pandas is not used here, as it is slow for a table with a column for each of many strata.
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        count = math.prod(sizes.values())
        batch = max(1, _CELLS_AT_ONCE // max(len(header), 1))
        for start in range(0, count, batch):
            numbers = np.arange(start, min(start + batch, count))
            blocks = [_cells(variable, sizes, numbers) for variable in variables]
            writer.writerows(np.hstack(blocks).tolist() if blocks else [])


def left_out_of_csv(dataset: Dataset) -> list[str]:
    """The variables that do not fit one table, such as a marginal distribution at each time."""
    rows = _row_dimensions(dataset)
    return [
        str(name)
        for name, array in dataset.data_vars.items()
        if any(dim not in rows and dataset[dim].dtype.kind not in "UOT" for dim in array.dims)
    ]


def has_dates(dataset: Dataset) -> bool:
    return "date" in dataset.coords and dataset["date"].dtype.kind == "M"


def _date_texts(dates: Variable) -> Array:
    """The dates as text, with a time of day only if some output time is not a midnight."""
    unit: Any = "D" if (dates.values == dates.values.astype("datetime64[D]")).all() else "s"
    return np.datetime_as_string(dates.values, unit)


def _row_dimensions(dataset: Dataset) -> list[str]:
    return [dim for dim in _ROW_DIMENSIONS if dim in dataset.dims]


def _cells(variable: Variable, sizes: dict[str, int], numbers: Array) -> Array:
    """A variable's columns in the rows with these numbers, as Python objects. NaN becomes None."""
    strata = {dim: size for dim, size in variable.sizes.items() if dim not in sizes}
    values = variable.set_dims({**sizes, **strata}).values
    if sizes:
        values = values[np.unravel_index(numbers, tuple(sizes.values()))]
    values = values.reshape(len(numbers), -1)
    if values.dtype.kind == "M":
        values = np.datetime_as_string(values, "s")
    cells = values.astype(object)
    if values.dtype.kind == "f":
        cells[np.isnan(values)] = None
    return cells


@safe_interrupts()
def long_table(result: Dataset) -> DataFrame:
    """A result as a table that has each of its values once, for grouping and for other tools.

    Args:
        result: What `run` or `series` returns, or a selection from it.

    Returns:
        A row for each value. The columns are `name`, then `run`, `time`, `date` and each other
        dimension that the result has, then `value`. A dimension that a name lacks is empty.

    Raises:
        CompartmentalError: `result` is not a Dataset.
    """
    import pandas

    if not hasattr(result, "data_vars"):
        raise CompartmentalError("`long_table` takes a result", "Give what `run` returns.")
    dims = list(dict.fromkeys([*_row_dimensions(result), *map(str, result.dims)]))
    if "time" in dims and has_dates(result):
        dims.insert(dims.index("time") + 1, "date")
    # A dimension of the model may itself be called `name` or `value`.
    titles = {dim: f"{dim}_" if dim in ("name", "value") else dim for dim in dims}
    parts = []
    for name, array in result.data_vars.items():
        own = [dim for dim in dims if set(result[dim].dims) <= set(array.dims)]
        spread = {dim: result[dim].variable.set_dims(array.sizes).values.ravel() for dim in own}
        columns = {titles[dim]: pandas.array(labels) for dim, labels in spread.items()}
        parts.append(pandas.DataFrame({"name": name, **columns, "value": array.values.ravel()}))
    table = pandas.concat(parts or [pandas.DataFrame()], ignore_index=True)
    return table.reindex(columns=["name", *titles.values(), "value"])


def write_long_csv(dataset: Dataset, path: Path) -> None:
    labels = {
        dim: [spreadsheet_text(label) for label in dataset[dim].values.tolist()]
        for dim in dataset.dims
        if dataset[dim].dtype.kind in "UOT"
    }
    with atomic_write(path) as scratch:
        long_table(dataset.assign_coords(labels)).to_csv(
            scratch, index=False, lineterminator="\n", encoding="utf-8"
        )


_WRITERS = {".csv": write_csv, ".json": write_json, ".nc": write_netcdf}


def writer_for(path: Path, long: bool = False) -> Callable[[Dataset, Path], None]:
    """The writer for a path's suffix. Call it before a run, so that a wrong one costs nothing."""
    if long:
        if path.suffix.lower() == ".csv":
            return write_long_csv
        raise CompartmentalError(
            f"a long table cannot be written as '{path.name}'", "End the name in .csv."
        )
    if path.suffix.lower() not in _WRITERS:
        raise CompartmentalError(
            f"a result cannot be written as '{path.name}'",
            f"End the name in one of: {', '.join(_WRITERS)}.",
        )
    return _WRITERS[path.suffix.lower()]
