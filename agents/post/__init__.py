"""The one post that carries every message, and so counts, traces, delays and loses them."""
