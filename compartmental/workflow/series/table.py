"""Quantiles of series as one long table, which is a study's series.csv."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from compartmental.times import Calendar

if TYPE_CHECKING:
    from xarray import DataArray

COLUMNS = ("series", "time", "date", "quantile", "value")


def series_table(quantiles: Mapping[str, DataArray], calendar: Calendar | None) -> pd.DataFrame:
    """A row for each value that is known.

    Args:
        quantiles: Each series over its strata, `time` and `quantile`.
        calendar: Gives the column of dates, which is absent without it.
    """
    parts = []
    strata: dict[str, None] = {}
    for name, array in quantiles.items():
        dims = [str(dim) for dim in array.dims[:-2]]
        own = [f"{dim}_" if dim in COLUMNS else dim for dim in dims]
        index = [array[dim].values for dim in array.dims]
        part = pd.MultiIndex.from_product(index, names=[*own, "time", "quantile"]).to_frame(False)
        parts.append(part.assign(series=name, value=array.values.ravel()).dropna(subset="value"))
        strata |= dict.fromkeys(own)
    table = pd.concat(parts, ignore_index=True)
    if calendar:
        table["date"] = calendar.dates(table["time"].to_numpy())
    if (table["time"] % 1 == 0).all():
        table["time"] = table["time"].astype(int)
    return table[["series", *strata, *(c for c in COLUMNS[1:] if c in table)]]
