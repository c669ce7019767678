"""Reads quote files, as vendors and spreadsheets write them, into one stream of ticks in time order.

`source` is the way in. Every file takes the same steps, through which `reader` leads it:

1. `formats` turns bytes into tables of text. Events and DBN need no interpreting, and become records at once.
2. `rows` turns a table's rows into records, with what `vendors.layouts` says of its vendor.
3. `checks` tests the guesses of step 2 against the rest of the table.
4. `stream` merges the records of all files into ticks in time order.
"""
