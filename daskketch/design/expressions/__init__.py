"""How the Python inside a term is evaluated."""
