"""Tables in and out: delimited text, spreadsheets, Parquet and Feather."""
