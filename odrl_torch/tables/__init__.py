"""Tables in files: delimited text, Excel, Parquet and Stata."""
