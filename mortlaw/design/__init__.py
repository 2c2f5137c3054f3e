"""From a formula's terms to one sparse model matrix, with its penalties and estimable functions."""
