"""One table's rates as arrays: conventions, checks, and the tables within a tidy frame."""
