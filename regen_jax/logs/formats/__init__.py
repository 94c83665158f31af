"""One reader for each kind of file: text tables, named cells, JSON, Parquet, workbooks and arrays.

Each gives a `Log`. Start with `text`, which hands on to `rectangle`, `named_cells` and
`json_records`.
"""
