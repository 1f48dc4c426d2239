"""From the last state to the prior of the next scan. The algebra is in compute/filter/."""
