"""The small C program in every sandbox, and the runner's end of the line to it."""
