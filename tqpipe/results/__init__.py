"""What a run returns: the result, comparisons of results, and their files and displays."""
