"""What is solved: tables, `Simulator`, `Problem`, games and the newsvendor, with their spaces."""
