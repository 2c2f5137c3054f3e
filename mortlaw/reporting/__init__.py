"""Text, HTML and LaTeX for results; users' text stays text in each."""
