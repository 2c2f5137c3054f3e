"""The life table, its present values, and the ways to build one."""
