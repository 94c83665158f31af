"""One reader for each kind of file: text tables, named cells, JSON, Parquet, workbooks and arrays.

Each gives a `Log`. Start with `text`, which hands lines that name their cells to `named_cells`.
"""
