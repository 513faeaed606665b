"""Analysis of potential confounders, such as a batch, an age difference or uneven loading."""
