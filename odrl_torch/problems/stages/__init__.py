"""A sequence of decisions, as a chain of ordinary problems."""
