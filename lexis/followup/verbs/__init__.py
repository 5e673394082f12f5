"""The verbs of a Lexis object: each takes follow-up and returns follow-up."""
