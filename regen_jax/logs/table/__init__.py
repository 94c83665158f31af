"""Finding the table in a file: its encoding, separator, header and records.

Start with `log`, the result. `sniffing` tries each separator, `layout` finds the header under any
preamble, and `records` picks the rows of data below it. `conversion` makes numbers and times.
"""
