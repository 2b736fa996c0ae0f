"""The market under `grid.losses: flow`, in which a grid operator gives each bus its own price."""
