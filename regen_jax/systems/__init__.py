"""What is simulated: a plant, and the equations that it is made from.

Start with `plant`.
"""
