"""Li and Lee's coherent model of several populations."""
