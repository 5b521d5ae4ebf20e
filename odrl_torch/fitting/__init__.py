"""A fit from end to end: the first stage, then the rule."""
