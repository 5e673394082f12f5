"""From a user's table to checked follow-up."""
