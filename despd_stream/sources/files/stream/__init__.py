"""From the records of all files to one stream in time order."""
