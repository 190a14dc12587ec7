"""What sensors report: the declaration, the catalogue, and their linearisation."""
