"""From an AnnData and the user's arguments to checked arrays."""
