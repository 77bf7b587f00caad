"""The one reader of tables: case data, populations, contact matrices and tabulated parameters."""

from compartmental.files.tables.arrays import read_array, read_entries
from compartmental.files.tables.labels import read_labels
from compartmental.files.tables.reuse import read_once, reusing_tables
from compartmental.files.tables.series import read_series
from compartmental.files.tables.table import Table, open_table
from compartmental.schemas.tables import TABLE_KEYS

__all__ = [
    "TABLE_KEYS",
    "Table",
    "open_table",
    "read_array",
    "read_entries",
    "read_labels",
    "read_once",
    "read_series",
    "reusing_tables",
]
