"""Designs that emulate a trial: they copy, censor and weight follow-up."""
