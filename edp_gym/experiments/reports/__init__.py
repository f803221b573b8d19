"""Statistics, figures and pages from finished runs, and the paper's experiment."""
