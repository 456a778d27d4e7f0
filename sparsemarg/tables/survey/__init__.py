"""Complex samples: the design that a user states, and the sums that a table keeps for it."""
