"""A population's rates: the user's table, and the one look-up in it."""
