"""Tables and matrices in files, however they were saved. Nothing here knows of scenarios."""
