"""The expressions that users write in a case, such as "exp(-t)*sin(x)"."""
