"""What a fit reports: statistics, standard errors, tests and summaries."""
