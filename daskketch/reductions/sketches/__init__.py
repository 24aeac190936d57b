"""The methods, one family to a file. `reductions.methods` names them."""
