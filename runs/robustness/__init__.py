"""What a result rests on: a scenario's assumptions, varied one at a time."""
