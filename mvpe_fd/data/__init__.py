"""Users' tables of numbers: their files, and the measurements in them."""
