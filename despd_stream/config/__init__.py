"""All the settings: one module for each section of the configuration file. `loading.py` reads them."""
