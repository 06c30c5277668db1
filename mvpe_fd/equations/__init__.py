"""The weak forms of the balance laws."""
