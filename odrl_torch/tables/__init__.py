"""Tables in files: delimited text, spreadsheets, Parquet, Feather, JSON Lines, Stata, SPSS and SAS."""
