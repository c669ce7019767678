"""What a vendor's own records mean, for its files and its live connection alike."""
