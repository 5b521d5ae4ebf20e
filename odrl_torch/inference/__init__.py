"""The numbers of an evaluation. Their words are in ``report``."""
