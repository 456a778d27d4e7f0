"""Files and dataframes to counts, and cells back to dataframes and CSV."""
