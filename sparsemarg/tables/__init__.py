"""Tables: their labels, their storage, their margins, and the readers that make them."""
