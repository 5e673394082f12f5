"""Reading users' tables; saving and exchanging Lexis objects."""
