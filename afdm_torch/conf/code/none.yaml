# Uncoded.
