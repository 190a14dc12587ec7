"""kfgen beside its peers, in one run. Each module has `comparisons()`."""
