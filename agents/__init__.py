"""The Mesa agents, their messages, the post that carries them, and the model."""

from dermarket.agents.der import DER_CLASSES, Der
from dermarket.agents.model import MarketModel
from dermarket.agents.response.model import ResponseModel

__all__ = ["DER_CLASSES", "Der", "MarketModel", "ResponseModel"]
