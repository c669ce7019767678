"""What a chain says before it is fitted: which quotes are prices, their forward and discount, and their scale."""
