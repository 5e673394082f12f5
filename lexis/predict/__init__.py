"""From any model of a rate to curves, averages and state probabilities."""
