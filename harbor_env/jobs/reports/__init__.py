"""Reading finished jobs, and comparing them."""
