"""The one reader of measurements: delimited text and .xlsx, as instruments and people save them."""

from dgtime.datafiles.table import DataFile, read_data

__all__ = ["DataFile", "read_data"]
