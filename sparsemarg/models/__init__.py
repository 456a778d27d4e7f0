"""What is fitted. Each model lowers to margins and to constraints on them."""
