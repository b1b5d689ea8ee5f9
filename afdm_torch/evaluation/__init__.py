"""Monte Carlo evaluation: counts, intervals, run state and reports."""
