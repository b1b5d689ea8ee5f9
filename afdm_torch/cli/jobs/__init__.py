"""What each command does once its arguments are read. Only these load the heavy libraries."""
