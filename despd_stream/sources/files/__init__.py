"""Quote files, as vendors and spreadsheets write them, read into one stream of ticks in time order.

containers (folders, archives) -> tables and delimited (cells) -> columns and layouts (which cell is what)
-> quotes, with contracts, times and numbers (records) -> ordering (time order) -> source (what the commands open).
"""
