"""The solver and the tuning that linear and kernel rules share."""
