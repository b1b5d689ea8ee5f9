"""One module for each device of a radio: how it acts, and what a receiver can do about it."""
