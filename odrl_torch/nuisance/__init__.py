"""Out-of-fold predictions of named targets on given folds. What the targets mean is not known here."""
