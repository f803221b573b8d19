"""Tables in and out: text files, spreadsheets, transition tables and figures."""
