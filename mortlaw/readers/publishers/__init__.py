"""The file layouts of known publishers of mortality data, with one module for each publisher.

A module's `recognise` looks at a grid of cells. If the grid is that publisher's, it returns a
`PublisherLayout` with the controls that a user would otherwise have to give. The Society of
Actuaries' files are not rectangular tables, so `soa` converts them instead.
"""
