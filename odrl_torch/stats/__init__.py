"""Folds, standard errors and paired comparisons, which respect weights and clusters."""
