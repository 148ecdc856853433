"""The method of moments of the whole array, in which every cell is coupled to every other."""
