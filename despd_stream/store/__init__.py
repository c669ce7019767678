"""The newest results and their history, behind the one interface in `interface.py`."""
