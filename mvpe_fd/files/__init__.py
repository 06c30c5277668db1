"""Reading users' text files and spreadsheets."""
