"""What a case can contain: its tables, their keys, and the values that these take."""
