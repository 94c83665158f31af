"""One reader for each kind of file: text tables, Excel workbooks, and NumPy or MATLAB arrays.

Each gives a `Log`. Start with `text`.
"""
