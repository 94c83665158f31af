"""Finding the table in a file: its encoding, separator, header and records.

Start with `log`, the result, and then `layout`, which finds the header under any preamble.
"""
