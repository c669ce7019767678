"""Market conventions: the exchange calendar, the product table and option symbols."""
