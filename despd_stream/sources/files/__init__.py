"""Quote files, as vendors and spreadsheets write them, read into one stream of ticks in time order.

Every file takes one path, which `source` leads it along:

1. `formats`: bytes to tables of text. Events and DBN need no interpreting, and become records at once.
2. `rows`: a table's rows to records, with what `vendors.layouts` says of its vendor.
3. `stream`: the records of all files to ticks in time order.
"""
