"""The one place where users' files are decoded and parsed."""
