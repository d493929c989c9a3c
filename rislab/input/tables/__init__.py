"""Tables of time and value, as testing machines and spreadsheets save them."""
