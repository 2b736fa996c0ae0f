# Pinned numbers that were wrong: under each pin's name, the reason and the right values.
