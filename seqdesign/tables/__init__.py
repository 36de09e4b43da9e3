"""Tables as people save them."""

from seqdesign.tables.frame import read_table

__all__ = ["read_table"]
