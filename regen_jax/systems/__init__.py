"""What is simulated.

Start with `plant`, which holds a system as Python functions. `system` holds one as text:
`reading` gives each name its meaning with `roles`, `solving` solves for the highest derivatives,
and `form` evaluates the result. `system_plant` and `regression` turn it into those.
"""
