"""Rates that are not log-linear: the identity link, and a linear excess relative risk."""
