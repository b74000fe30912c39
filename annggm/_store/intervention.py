"""The shifts that follow from holding some genes fixed."""

from . import slots

slots.declare("intervention", "tl.intervene", var=("shift",))
