"""Cross-fitted curves of survival and of censoring, from models of a hazard in discrete time."""
