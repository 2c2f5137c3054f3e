"""The `LifeTable` class with its present values, and the ways to build one from data or a model."""
