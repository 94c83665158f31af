"""What a fit gives back: values with their errors, their history, the report and the state.

Start with `fitted`.
"""
