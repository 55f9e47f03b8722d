"""How a problem is answered: one module a method, and the table that lists them. Importing this needs no torch."""
