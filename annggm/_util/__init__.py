"""Messages, checks of options, and names: what every layer that faces the user needs."""
