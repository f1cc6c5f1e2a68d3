"""Out-of-core data: data sets that are read one chunk of rows at a time."""
