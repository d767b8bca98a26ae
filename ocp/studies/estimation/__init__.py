"""The steps of a fit: data, predictions, noise, the search and the intervals."""
