"""Workers that evaluate the user's functions side by side."""
