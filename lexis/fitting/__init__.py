"""What every regression needs: its records, Newton's method and its standard errors."""
