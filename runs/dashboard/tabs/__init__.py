"""The tabs of the page. Each module has a `panel()` and a `register(app, sessions)`."""
