"""Reading tables, checking and encoding them, and cutting them into folds."""
