"""Life tables, premiums, graduation and improvement."""
