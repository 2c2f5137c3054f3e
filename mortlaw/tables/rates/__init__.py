"""Death rates by age as arrays: how they are read from data, and the survival that they imply."""
