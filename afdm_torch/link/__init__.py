"""The chain that puts the parts in a row, and what it hands over."""
