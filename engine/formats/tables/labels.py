"""What a table from a file holds beside its numbers, kept in the types that it came in."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from ...data import margins
from ...data.forms import TableForm
from ...data.margins import Margins
from .table import Table


def labels_of_arrow(beside: Any, schema: Any, names: list[str], places: list[int], rows: slice, height: int) -> Margins:
    """`beside` has these `rows` of the columns at these `places`, in a table of this schema and `height`."""
    about = schema.pandas_metadata
    if about:  # a column of numbers comes back as floats, whatever it was
        about["columns"] = [entry for entry in about["columns"] if entry["field_name"] in beside.column_names]
        run = next((index for index in about["index_columns"] if isinstance(index, dict)), None)
        labels = range(run["start"], run["stop"], run["step"]) if run else range(0)
        if run and len(labels) == height and (run["name"] or (run["start"], run["step"]) != (0, 1)):
            # pandas keeps a range, such as of years, in the metadata alone.
            field = "__index_level_0__" if run["name"] is None else str(run["name"])
            types = {"pandas_type": "int64", "numpy_type": "int64", "metadata": None}
            about["columns"].append({"name": run["name"], "field_name": field, **types})
            about["index_columns"] = [field]
            own = labels[rows]
            beside, places = (
                beside.append_column(field, [np.arange(own.start, own.stop, own.step)]),
                [*places, len(schema)],
            )
    beside = beside.replace_schema_metadata(about and {"pandas": json.dumps(about)})
    return Margins(margins.plain_names(names), beside, places)


def gap_marks(table: Table, columns: list[int]) -> dict[str, Any]:
    """What marks a gap in these columns, by the names that a model's schema has for that."""
    codes = [table.codes.get(j, []) for j in columns]
    return {name: marks for name, marks in (("codes", codes), ("words", table.gap_words)) if any(marks)}


def table_form(table: Table) -> TableForm:
    numeric = set(table.numeric)
    names, places = [table.names[j] for j in table.numeric], [j for j in range(len(table.names)) if j not in numeric]
    marks = gap_marks(table, table.numeric)
    form = TableForm(table.values.shape, header={"gaps": marks} if marks else None)
    if table.arrow is not None:
        beside, every = table.arrow.select(places), slice(0, len(table.arrow))
        return replace(form, kept=labels_of_arrow(beside, table.arrow.schema, names, places, every, every.stop))
    if not (table.header or places):
        return form
    titles, columns = [table.names[j] for j in places], [table.columns[j] for j in places]
    return replace(form, kept=margins.of_columns(names, titles, columns, places))
