"""What a table from a file holds beside its numbers, kept in the types that it came in."""

import json

import numpy as np

from ...data import margins
from ...data.forms import TableForm
from ...data.margins import Margins
from .table import Table


def _of_arrow(table: Table, names: list[str], places: list[int]) -> Margins:
    beside, about = table.arrow.select(places), table.arrow.schema.pandas_metadata
    if about:  # a column of numbers comes back as floats, whatever it was
        about["columns"] = [entry for entry in about["columns"] if entry["field_name"] in beside.column_names]
        run = next((index for index in about["index_columns"] if isinstance(index, dict)), None)
        labels = np.arange(run["start"], run["stop"], run["step"]) if run else np.arange(0)
        if run and len(labels) == len(table.arrow) and (run["name"] or (run["start"], run["step"]) != (0, 1)):
            # pandas keeps a range, such as of years, in the metadata alone.
            field = "__index_level_0__" if run["name"] is None else str(run["name"])
            types = {"pandas_type": "int64", "numpy_type": "int64", "metadata": None}
            about["columns"].append({"name": run["name"], "field_name": field, **types})
            about["index_columns"] = [field]
            beside, places = beside.append_column(field, [labels]), [*places, len(table.names)]
    beside = beside.replace_schema_metadata(about and {"pandas": json.dumps(about)})
    return Margins(margins.plain_names(names), beside, places)


def table_form(table: Table) -> TableForm:
    numeric = set(table.numeric)
    names, places = [table.names[j] for j in table.numeric], [j for j in range(len(table.names)) if j not in numeric]
    if table.arrow is not None:
        return TableForm(table.values.shape, kept=_of_arrow(table, names, places))
    if not (table.header or places):
        return TableForm(table.values.shape)
    titles, columns = [table.names[j] for j in places], [table.columns[j] for j in places]
    return TableForm(table.values.shape, kept=margins.of_columns(names, titles, columns, places))
