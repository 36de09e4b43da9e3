"""From a data frame to text that a spreadsheet opens as it was meant, and that reads back the same."""

from __future__ import annotations

import csv
import io
import re
from typing import Any

import numpy as np
import pandas as pd

_FORMULA = r"\s*[=+\-@＝＋－＠]"


def table_text(frame: pd.DataFrame, decimal: str = ".", separator: str | None = None) -> str:
    """Numbers have every digit. With a decimal comma, semicolons separate the columns unless something else does."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator or (";" if decimal == "," else ","), lineterminator="\n")
    for row in [tuple(frame.columns), *frame.itertuples(index=False)]:
        writer.writerow(_cell(value, decimal) for value in row)
    return text.getvalue()


def unguarded(cell: str) -> str:
    """The cell without the apostrophe that kept it from being a formula."""
    return re.sub(rf"(^|[;,\t])'(?=\"?{_FORMULA})", r"\1", cell) if "'" in cell else cell


def _cell(value: Any, decimal: str) -> str:
    if isinstance(value, float | np.floating):
        number = "" if np.isnan(value) else repr(float(value))
        # A fourth decimal tells 1.234 from a thousand and more.
        return (number + "0" * bool(re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", number))).replace(".", decimal)
    if isinstance(value, int | np.integer):
        return str(value)
    if isinstance(value, pd.Timestamp):
        return value.isoformat().removesuffix("T00:00:00")
    if value is pd.NaT or value is None:
        return ""
    line = " ".join(str(value).splitlines())
    # A spreadsheet that expects another separator than this file's would start a cell after it.
    return re.sub(rf"(^|[;,\t])(?=\"?{_FORMULA})", r"\1'", line)
