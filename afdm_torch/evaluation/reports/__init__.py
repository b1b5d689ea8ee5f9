"""Results as tables, figures, CSV files and TensorBoard events."""
