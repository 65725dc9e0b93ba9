"""Error tables: running methods over meshes, and formatting and comparing the rows."""

from madmm_fd.tables.error_table import Table

__all__ = ["Table"]
