"""Transformations that put values on the scale the models assume."""
