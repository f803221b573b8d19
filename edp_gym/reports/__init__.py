"""Statistics, figures and pages from finished runs."""
