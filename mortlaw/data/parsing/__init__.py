"""Interpret column names, numbers, ages, dates and labels in the many forms that people write.

`vocabulary` lists the known words. `synonyms` gives each column its standard name, and `naming`
interprets a whole header, which may have a column for each year or sex. `numerals`, `ages`, `dates`
and `labels` parse the cells. `aliases` lets users refer to the result by their original names.

Functions that make an assumption append a note for the user to their argument `notes`. Nothing here
imports from the rest of `mortlaw.data`.
"""
