"""Linear algebra: factor the paper's matrix once, solve with it many times."""
