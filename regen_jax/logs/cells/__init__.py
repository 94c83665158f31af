"""From the text of a cell to a number, a date or a clock time.

Start with `numerals`. `stamps` parses one date, and `timeline` turns a column of them into seconds.
`serials` spells out the day numbers in which a workbook keeps its times.
"""
