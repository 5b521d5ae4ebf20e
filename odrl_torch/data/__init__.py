"""The caller's data, checked and encoded: cells, covariates, labels and the study."""
