"""What is simulated.

Start with `plant`, which holds a system as Python functions. `system` makes one from equations.
"""
