"""Summaries of fits and tables of results, as text, HTML, LaTeX and CSV."""
