"""Checks that warn of data which are probably not what the caller takes them for."""
