"""From the rows of any table to records: which column is which, and what its cells mean."""
