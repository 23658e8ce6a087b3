"""Other libraries' ways in. Nothing outside this folder imports them."""
