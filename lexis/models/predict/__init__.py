"""What comes after any fit of a rate: profiles, the rate along their paths, and curves."""
