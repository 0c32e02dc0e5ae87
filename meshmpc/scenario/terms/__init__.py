"""One file for each kind of cost or limit: its keys, its equation and its rows."""
