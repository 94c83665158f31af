"""What a fit gives back: values with their errors, the model's outputs, the report and the state.

Start with `fitted`, the result of `identify`. The other modules are its parts and its conversions.
"""
