"""Controllers as C99 source code, for flight software."""
