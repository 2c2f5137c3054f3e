"""Public functions that are built on fits: tests, rankings, batches, back-tests and studies."""
