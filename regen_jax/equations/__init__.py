"""Equations as text in, expressions out. The text is never run.

Start with `syntax`, which reads the text into a tree. `expansion` multiplies that out into the sums
of products of `algebra`, in which like terms can be recognised.
"""
