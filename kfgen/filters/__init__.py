"""One file a filter, each written for one track, and the driver that runs them on many."""
