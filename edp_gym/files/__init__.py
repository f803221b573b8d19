"""Users' files: transition tables, policies and demand histories."""
