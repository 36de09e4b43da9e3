"""Tables as people save them."""

from seqdesign.problem.tables.frame import read_table

__all__ = ["read_table"]
