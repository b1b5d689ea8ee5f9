"""The receiver contract and the analytical receivers."""
