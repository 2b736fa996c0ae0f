"""The Mesa agents, their messages, the post that carries them, and the model."""

from dermarket.agents.mechanisms.response.model import ResponseModel
from dermarket.agents.model import MarketModel
from dermarket.agents.prosumer import DER_CLASSES, Der

__all__ = ["DER_CLASSES", "Der", "MarketModel", "ResponseModel"]
