"""Saved models and files that appear whole or not at all."""
