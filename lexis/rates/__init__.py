"""Bands, reference rates, tables of person-time, standardisation and relative survival."""
