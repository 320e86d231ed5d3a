"""The one reader of measurements: delimited text and .xlsx, as instruments and people save them."""

from dgtime.datafiles.table import DataFile, from_columns, read_data

__all__ = ["DataFile", "from_columns", "read_data"]
