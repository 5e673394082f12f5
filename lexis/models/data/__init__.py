"""What comes before any fit: the records in use, and an account of them."""
