"""The physics: a file or a folder for each term, the solid laws and the boundary conditions."""
